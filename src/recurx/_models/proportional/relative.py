"""Results whose mean is a baseline curve times g(beta'Z)."""

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.types import Floats, Ints
from recurx._errors import DataError
from recurx._inference.curve import Curve
from recurx._models.links import LINKS, Link
from recurx._models.proportional.equation import Origin
from recurx._models.rates_result import RatesResult


class RelativeResult(RatesResult):
    """A fitted multiplicative model. Its `_curve` is the mean at the covariates `_origin`."""

    _origin: Origin
    _link: Link = LINKS["exp"]

    def _relative_rate(self, x: Floats, offset: Floats) -> tuple[Floats, Floats]:
        """g for each row, and the derivative of log g in beta."""
        x = x - self._origin.x
        g, first, _ = self._link._at(x @ self._params + (offset - self._origin.offset))
        if len(bad := g[~((g > 1e-150) & (g < 1e150))]):
            furthest = (
                self._names[np.abs(x * self._params).max(axis=0).argmax()] if x.size else "offset"
            )
            raise DataError(
                f"The fitted rate ratio is {bad[0]:.3g} at these covariates: {furthest} is too far "
                "from its values in the data. The baseline is at zero, so centre the covariates "
                "or use predict."
            )
        return g, x * ratio(first, g)[:, None]

    def _baseline_scale(self) -> tuple[float, Floats]:
        """The factor from the fitted curve to mu0, and its log's derivative in beta."""
        if self._link != LINKS["exp"]:
            return 1.0, np.zeros((1, len(self._names)))
        g, log_slope = self._relative_rate(np.zeros((1, len(self._names))), np.zeros(1))
        return g[0], log_slope

    def _baseline_curve(self) -> Curve:
        scale, log_slope = self._baseline_scale()
        return self._curve.weighted(np.full(len(self._curve.jump), scale), scale * log_slope)

    def _baseline(self, stratum: Ints, times: Floats, cells: Ints) -> tuple[Floats, Floats]:
        scale, log_slope = self._baseline_scale()
        return self._curve.at(
            cells, scale, np.broadcast_to(log_slope, (len(cells), log_slope.size))
        )

    def _mean(
        self, x: Floats, offset: Floats, row: Ints, stratum: Ints, times: Floats, cells: Ints
    ) -> tuple[Floats, Floats]:
        g, log_slope = self._relative_rate(x, offset)
        return self._curve.at(cells, g[row], log_slope[row])

    def _path(self, x: Floats, offset: Floats, row: Ints) -> Curve:
        g, log_slope = self._relative_rate(x, offset)
        integrand = np.where(row < 0, 0.0, g[row])
        return self._curve.weighted(integrand, log_slope[row] * integrand[:, None])
