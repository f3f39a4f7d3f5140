"""The gaps as they enter the fit, given how times were recorded."""

from dataclasses import dataclass

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.types import Floats
from recurx._data.design import Design
from recurx._data.spells import Spells
from recurx._errors import DataError
from recurx._models.gap_time.gaps import Gaps
from recurx._models.gap_time.rounding import Rounding


@dataclass(frozen=True)
class RecordedGaps:
    rows: RankRows
    share: Floats
    """Per subject, the weight of each of its gaps."""
    facts: dict[str, object]
    unit: float = 0.0
    half: Floats | None = None
    """If the rows are spread, half of each gap's unit as a share of its length."""
    unheeded: RankRows | None = None
    """If a published estimator takes rounded times as exact, the spread rows."""
    short: float = 0.0
    """The share of complete gaps that are a unit long at most."""
    lost: float = 0.0
    """About what share of gaps are missing because they began and ended in one unit."""
    merged: bool = False
    """Whether some events of a subject were counted as one."""

    @classmethod
    def of(
        cls,
        spells: Spells,
        design: Design,
        which: str,
        zero_gaps: str,
        resolution: float | str | None,
        smoothing: str | None,
    ) -> "RecordedGaps":
        rounding = None if resolution is None else Rounding.of(spells, resolution)
        heeded = rounding is not None and (smoothing == "scaled" or resolution != "auto")
        n_zeros = 0 if spells.event_count is None else int((spells.event_count - 1).sum())
        keep = zero_gaps == "keep" and n_zeros > 0
        if keep and not heeded:
            raise DataError(
                'zero_gaps="keep" needs the unit to which times are rounded, and this fit takes '
                'them as exact. Pass that unit as resolution=, or pass zero_gaps="merge".'
            )
        gaps, at = Gaps.of(spells, which, keep), (design.matrix, design.offset)
        facts: dict[str, object] = {}
        if n_zeros:
            facts["zero gaps kept" if keep else "zero gaps merged"] = n_zeros
        if rounding is None:
            return cls(gaps.rows(*at), gaps.share, facts)
        unit, (rows, half) = rounding.unit, rounding.rows(gaps, *at)
        if not heeded:
            return cls(gaps.rows(*at), gaps.share, facts, unit, unheeded=rows)
        weight = gaps.share.repeat(np.diff(gaps.offsets)) * gaps.event
        total = weight.sum() or 1.0
        short = float(weight @ (half > 0.4) / total)
        lost = 0.0 if keep or which == "first" else _lost(spells, unit, n_zeros > 0)
        facts = {"resolution": f"{unit:.4g}", **facts}
        return cls(rows, gaps.share, facts, unit, half, None, short, lost, n_zeros > 0 and not keep)

    def weights(self, sampling: Floats | None) -> Floats:
        """Per gap. They sum to 1."""
        share = self.share if sampling is None else self.share * sampling
        weight = share.repeat(np.diff(self.rows.offsets))
        weight /= weight.sum() or 1.0
        return weight


def _lost(spells: Spells, unit: float, merged: bool) -> float:
    """The zero gaps that rounding explains, going by the later gaps of one and two units."""
    owner = spells.event_spell
    count = np.ones(len(owner)) if spells.event_count is None else spells.event_count
    weight = 1 / (np.bincount(owner, count)[owner] * len(spells.ids))
    later = np.where(np.diff(owner) == 0, np.diff(spells.event_time) / unit, np.inf)
    one, two = (float(weight[1:] @ (abs(later - k) < 0.5)) for k in (1, 2))
    if merged:
        return min(float(weight @ (count - 1)), one)
    # A constant density gives half as many zeros as ones, and a rising one far fewer.
    return 0.5 * one * min(one / two, 1.0) ** 3 if two else 0.0
