"""Cai and Schaubel's (2004) equations 5 to 10, one event time after another."""

import numpy as np
import pandas as pd
from scipy.optimize import fsolve

LINKS = {
    "exp": (np.exp, np.exp),
    "linear": (lambda x: 1 + x, np.ones_like),
    "softplus": (lambda x: np.log1p(np.exp(x)), lambda x: 1 / (1 + np.exp(-x))),
}


class DenseProportional:
    def __init__(
        self,
        frame,
        terms,
        *,
        link="exp",
        efron=False,
        strata=(),
        weights=None,
        size=None,
        offset=None,
    ):
        ones = np.ones(len(frame))
        self.z, self.link, self.efron = frame[terms].to_numpy(float), LINKS[link], efron
        self.w = frame[weights].to_numpy() if weights else ones
        self.dn = frame["event"].to_numpy() * (frame[size].to_numpy() if size else ones)
        self.offset = frame[offset].to_numpy() if offset else 0 * ones
        self.start, self.stop = frame["start"].to_numpy(), frame["stop"].to_numpy()
        self.stratum = frame.groupby(list(strata)).ngroup().to_numpy() if strata else 0 * ones
        self.ids = frame["id"].to_numpy()

    def steps(self, beta):
        """Per event time and Efron step: its stratum, time, dN, Y g, and Z g'/g."""
        g, slope = (f(self.z @ beta + self.offset) for f in self.link)
        for s, t in sorted({*zip(self.stratum[self.dn > 0], self.stop[self.dn > 0], strict=True)}):
            at_risk = (self.stratum == s) & (self.start < t) & (t <= self.stop)
            dn = self.w * self.dn * at_risk * (self.stop == t)
            d = np.count_nonzero(dn) if self.efron else 1
            for k in range(d):
                risk = self.w * g * at_risk * (1 - k / d * (dn > 0))
                yield s, t, dn / d, risk, self.z * (slope / g)[:, None]

    def score(self, beta):
        return sum(dn @ (z - risk @ z / risk.sum()) for _, _, dn, risk, z in self.steps(beta))

    def information(self, beta):
        return sum(
            dn.sum() * np.cov(z.T, aweights=risk, bias=True)
            for _, _, dn, risk, z in self.steps(beta)
        )

    def solve(self):
        return fsolve(self.score, np.zeros(self.z.shape[1]), xtol=1e-11, factor=0.1)

    def baseline(self, beta):
        jumps = [(s, t, dn.sum() / risk.sum()) for s, t, dn, risk, _ in self.steps(beta)]
        by_time = pd.DataFrame(jumps, columns=["s", "t", "jump"]).groupby(["s", "t"])["jump"].sum()
        return by_time.groupby("s").cumsum()

    def residual_steps(self, beta):
        for _, t, dn, risk, z in self.steps(beta):
            yield t, dn - risk * dn.sum() / risk.sum(), z - risk @ z / risk.sum()

    def residuals(self, beta):
        """Martingale and score residuals by subject."""
        rows = sum(
            dm[:, None] * np.c_[np.ones(len(z)), z] for _, dm, z in self.residual_steps(beta)
        )
        by_subject = pd.DataFrame(rows).groupby(self.ids).sum().to_numpy()
        return by_subject[:, 0], by_subject[:, 1:]
