"""Lyu's (2018) smoothed and imputed equations, on dense tables of visits by times.

``subjects`` has id (0, 1, ...), entry, exit and w; ``events`` and ``visits`` have id, time and the
covariates. ``visits`` holds the regular ones only.
"""

from functools import cached_property

import numpy as np
import pandas as pd


def kernel(x, power=1):
    return np.where(np.abs(x) <= 1 + 1e-12, np.maximum(1 - x**2, 0) ** power, 0.0)


class Dense:
    """Gauss points between all knots, then the event times, with Y dt and dN at each."""

    def __init__(self, subjects, events, visits, h=0.0, tau=None, power=1, also=()):
        self.first, self.tau = subjects.entry.min(), tau or subjects.exit.max()
        self.subjects, self.h, self.power = subjects, h, power
        self.events = events[events.time <= self.tau].merge(subjects, on="id")
        self.visits = visits[visits.time <= self.tau].merge(subjects, on="id")
        edges = [subjects.entry, subjects.exit, visits.time - h, visits.time + h, events.time, also]
        edges = np.concatenate([*edges, [self.first + h, self.tau - h]])
        edges = np.unique(edges.clip(self.first, self.tau))
        x, weight = np.polynomial.legendre.leggauss(6)
        half = np.diff(edges)[:, None] / 2
        gauss = (edges[:-1, None] + half * (1 + x)).ravel()
        self.time = np.r_[gauss, self.events.time]
        self.dt = np.r_[(half * weight).ravel(), 0 * self.events.time]
        self.dn = np.r_[0 * gauss, self.events.w]
        entry, exit_, w = (subjects[name].to_numpy()[:, None] for name in ("entry", "exit", "w"))
        self.risk = w * ((entry < self.time) & (self.time <= exit_))
        self.y = self.risk.sum(0)
        self.y_dt = self.y * self.dt

    @cached_property
    def window(self):
        centre = self.time.clip(self.first + self.h, self.tau - self.h)
        return kernel((centre - self.visits.time.to_numpy()[:, None]) / self.h, self.power)

    def smooth(self, values):
        """The smoothed mean of a Series over the visits where it is not missing."""
        w = (self.visits.w * self.visits.get("inverse_rate", 1) * values.notna()).to_numpy()
        return w * values.fillna(0).to_numpy() @ self.window / np.maximum(w @ self.window, 1e-300)

    def exact(self, values):
        return _mean(np.asarray(values), self.risk)

    def bivariate(self, a, b):
        """Section 3.3.3: the means of a b, a and b under the product kernel."""
        sums = {}
        for name in (a, b):
            rows = self.visits.dropna(subset=name)
            owner = self.subjects.id.to_numpy()[:, None] == rows.id.to_numpy()
            sums[name] = [
                owner * rows[name].to_numpy() ** k @ self.window[rows.index] for k in (0, 1)
            ]
        w = self.subjects.w.to_numpy()
        total = np.maximum(w @ (sums[a][0] * sums[b][0]), 1e-300)
        return [w @ (sums[a][j] * sums[b][k]) / total for j, k in ((1, 1), (1, 0), (0, 1))]

    def additive(self, names, published=False):
        """Equations 3.5 and 3.7: the coefficients, and the baseline's jumps."""
        known, v = [name for name in names if name in self.subjects], self.visits
        mean = {a: self.exact(self.subjects[a]) if a in known else self.smooth(v[a]) for a in names}

        def cov(a, b):
            if a in known and b in known:
                parts = self.exact(self.subjects[a] * self.subjects[b]), mean[a], mean[b]
            elif a in known or b in known or v[a].isna().equals(v[b].isna()):
                parts = [self.smooth(x) for x in (v[a] * v[b], v[a] + 0 * v[b], v[b] + 0 * v[a])]
            else:
                parts = self.bivariate(a, b)
            return parts[0] - (mean[a] * mean[b] if published else parts[1] * parts[2])

        information = [[self.y_dt @ cov(a, b) for b in names] for a in names]
        observed = [self.events.w @ self.events[a] - self.dn @ mean[a] for a in names]
        beta = np.linalg.solve(information, observed)
        drift = sum(b * mean[a] for a, b in zip(names, beta, strict=True))
        return beta, self.dn / np.maximum(self.y, 1e-300) - drift * self.dt * (self.y > 0)

    def mixed(self, parts, mean=None):
        """Equation 4.9's score, and the baseline's jumps. ``parts(rows)`` gives g, h and D."""
        if mean is None:
            rows = self.visits

            def mean(values):
                return self.smooth(pd.Series(values, rows.index))
        else:
            rows, mean = mean
        (g, h, d), score = parts(rows), []
        level, excess = np.maximum(mean(h), 1e-300), mean(g)
        for own, at_events in zip(d, parts(self.events)[2], strict=True):
            bar = mean(h * own) / level
            drift = self.y_dt @ (mean(g * own) - bar * excess)
            score.append(self.events.w @ at_events - self.dn @ bar - drift)
        return score, (self.dn - self.y_dt * excess) / np.maximum(self.y * level, 1e-300)

    def imputed(self, names, how):
        """Each subject's values at every time, and the exact mean of such a table."""
        table = {name: np.zeros(self.risk.shape) for name in names}
        for name in names:
            seen = pd.concat([self.visits, self.events]).dropna(subset=name).sort_values("time")
            for i, own in seen.groupby("id"):
                times, values = own.time.to_numpy(), own[name].to_numpy()
                carried = values[times.searchsorted(self.time, "right") - 1]
                table[name][i] = np.interp(self.time, times, values) if how == "linear" else carried
        return table, lambda values: (values * self.risk).sum(0) / np.maximum(self.y, 1e-300)

    def cumulate(self, jumps, times):
        return np.array([jumps[self.time <= t].sum() for t in times])

    def cross_validation(self, names):
        """CV(h) of section 3.4, with each column in units of its variance."""
        v, loss = self.visits, 0
        w, ids, time = (v[name].to_numpy() for name in ("w", "id", "time"))
        centre = time.clip(self.first + self.h, self.tau - self.h)
        others = w[:, None] * kernel((centre - time[:, None]) / self.h) * (ids[:, None] != ids)
        for name in names:
            z = v[name].to_numpy() - np.average(v[name], weights=w)
            loss += w @ (z - _mean(z, others)) ** 2 / (w @ z**2)
        return loss


def visit_score(subjects, visits, names, alpha):
    """The score of the proportional rates model of the visits, in covariates of ``subjects``."""
    x, time = subjects[names].to_numpy(), visits.time.to_numpy()
    entry, exit_, w = (subjects[name].to_numpy()[:, None] for name in ("entry", "exit", "w"))
    risk = w * np.exp(x @ alpha)[:, None] * ((entry < time) & (time <= exit_))
    return w[visits.id, 0] @ (x[visits.id] - _mean(x.T, risk).T)


def _mean(values, shares):
    return values @ shares / np.maximum(shares.sum(0), 1e-300)
