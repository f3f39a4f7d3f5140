# Prints the figures that test_cgd.py holds recurx to: Rscript tests/cgd_figures.R
library(survival)
show <- function(name, ...) cat(name, sprintf("%.9g", c(...)), "\n")
both <- function(name, fit) show(name, coef(fit), sqrt(diag(vcov(fit))))
cox <- function(formula, data = cgd, ties = "breslow", ...) {
  coxph(update(formula, ~ . + cluster(id)), data, ties = ties, ...)
}
rates <- Surv(tstart, tstop, status) ~ treat + age

both("breslow", cox(rates))
both("efron", cox(rates, ties = "efron"))
both("strata", cox(update(rates, ~ . + strata(hos.cat))))
both("event strata", cox(update(rates, ~ . + strata(pmin(enum, 3)))))
both("gap", cox(Surv(tstop - tstart, status) ~ treat + age + strata(pmin(enum, 3))))
both("first", cox(rates, subset(cgd, enum == 1)))
both("time varying", coxph(
  Surv(tstart, tstop, status) ~ treat + age + tt(age) + cluster(id), cgd,
  tt = function(x, t, ...) x * log(t), ties = "breslow"
))

frail <- coxph(
  update(rates, ~ . + frailty(id, theta = 0.8, sparse = FALSE)), cgd,
  ties = "breslow", eps = 1e-11, iter.max = 100
)
show("frailty", coef(frail)[1:2], sqrt(diag(frail$var))[1:2])

totals <- aggregate(cbind(status, days = tstop - tstart) ~ id + treat + age, cgd, sum)
both("counts", MASS::glm.nb(
  status ~ treat + age + offset(log(days)), totals, control = glm.control(1e-12, 100)
))

curves <- survfit(Surv(tstart, tstop, status) ~ treat, cgd, cluster = id, robust = TRUE)
means <- summary(curves, 300)
show("mean", means$cumhaz, means$std.chaz)
free <- summary(survfit(Surv(tstop, status) ~ treat, subset(cgd, enum == 1)), 300)
show("survival", free$surv, free$std.err)
show("concordance", concordance(coxph(rates, cgd, ties = "breslow"))$concordance)
cat("survival", format(packageVersion("survival")), "MASS", format(packageVersion("MASS")), "\n")
