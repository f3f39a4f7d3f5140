"""The form of a rate, g(gamma'Z) + h(beta'X) lambda0, and what it makes of new covariates."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from recurx._core.types import Floats
from recurx._data.design import Design
from recurx._data.messages import per_unit
from recurx._errors import DataError
from recurx._rates.links import EXP, IDENTITY, Link
from recurx._storage.values import stored


class Effects(NamedTuple):
    """For some rows of covariates, g and h with the derivatives of g and log h."""

    excess: Floats
    excess_slope: Floats
    factor: Floats
    log_factor_slope: Floats


@stored("rate")
@dataclass(frozen=True)
class Rate:
    """The links, and what was taken off the design. The additive columns come first."""

    names: list[str]
    centre: Floats
    offset_centre: float = 0.0
    n_additive: int = 0
    g: Link = IDENTITY
    h: Link = EXP
    symmetric: bool = False
    """Whether the model counts as additive even without a term."""

    @classmethod
    def of(cls, design: Design, n_additive: int = 0, g: Link = IDENTITY, h: Link = EXP) -> "Rate":
        return cls(design.names, design.origin, design.offset_centre, n_additive, g, h)

    @property
    def is_positive(self) -> bool:
        """Whether there is no additive part, so that intervals are made on the log scale."""
        return not (self.n_additive or self.symmetric) and self.g == IDENTITY

    def coefficient(self, unit: str | None) -> str:
        """What a coefficient is called where it is no log of a ratio."""
        additive = self.g == IDENTITY and self.n_additive == len(self.names)
        return per_unit("rate difference", unit) if additive else "coefficient"

    def effects(self, x: Floats, offset: Floats, params: Floats) -> Effects:
        """What turns the fitted curve into the mean of new rows. ``params`` may go on beyond x."""
        k, p, x = self.n_additive, len(self.centre), x - self.centre
        g, g_slope, _ = self.g._at(x[:, :k] @ params[:k])
        h, h_slope, _ = self.h._at(x[:, k:] @ params[k:p] + (offset - self.offset_centre))
        if len(bad := h[~((h > 1e-150) & (h < 1e150))]):
            reach = np.abs(x[:, k:] * params[k:p]).max(axis=0)
            raise DataError(
                f"The fitted rate ratio is {bad[0]:.3g} at these covariates: "
                f"{self.names[k + reach.argmax()] if len(reach) else 'offset'} is too far from its "
                "values in the data. The baseline is at zero, so centre the covariates or use "
                "predict."
            )
        slopes = np.zeros((2, len(x), len(params)))
        slopes[0, :, :k] = x[:, :k] * g_slope[:, None]
        slopes[1, :, k:p] = x[:, k:] * (h_slope / h)[:, None]
        return Effects(g, slopes[0], h, slopes[1])

    def baseline_effects(self, params: Floats) -> Effects:
        """What turns the fitted curve into mu0, the mean where g = 0 and h = 1."""
        if self.h != EXP:
            flat = np.zeros((1, len(params)))
            return Effects(np.zeros(1), flat, np.ones(1), flat)
        effects = self.effects(np.zeros((1, len(self.centre))), np.zeros(1), params)
        return effects._replace(excess=effects.excess - self.g._at(np.zeros(1))[0])
