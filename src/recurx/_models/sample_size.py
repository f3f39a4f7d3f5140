"""`sample_size`: the size or the power of a two-arm trial of recurrent events.

A subject with the rate r who is followed for a time T has the information r T / (1 + theta r T)
about the log of its arm's rate in a negative binomial regression. Its mean over T gives the
variance of the log rate ratio (Tang 2015), which the mean of T alone would understate.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.special import ndtr, ndtri

from recurx._errors import check_count, check_numbers
from recurx._inference.intervals import critical_value
from recurx._inference.summary import Summary
from recurx._storage.archive import Savable
from recurx._storage.values import stored

_POWER = 0.9


@stored("sample_size")
@dataclass(frozen=True)
class SampleSize(Savable):
    """A trial's size and its power.

    Attributes:
        control: The subjects in the control arm.
        treated: The subjects in the treated arm.
        power: The chance that the test rejects in the direction of the effect.
        events: The number of events expected in both arms.
        person_time: The follow-up expected in both arms.
        se: The standard error expected of the log rate ratio.
        assumptions: The other arguments of the calculation.
    """

    control: int
    treated: int
    power: float
    events: float
    person_time: float
    se: float
    assumptions: dict[str, object]

    @property
    def subjects(self) -> int:
        """The subjects in both arms."""
        return self.control + self.treated

    def to_frame(self) -> pd.DataFrame:
        """One row, so that several designs can be joined into a table.

        Returns:
            The design and its size, a column each.

        Examples:
            >>> size = rx.sample_size(rate_ratio=0.75, rate=0.8, frailty_variance=1, follow_up=2)
            >>> size.to_frame()["subjects"].tolist()
            [880]
        """
        names = ("subjects", "control", "treated", "power", "events", "person_time", "se")
        return pd.DataFrame([{name: getattr(self, name) for name in names}])

    def __repr__(self) -> str:
        title = "A trial analysed by negative binomial regression"
        return repr(Summary(title, self.to_frame().set_axis([""]), self.assumptions, ()))


def sample_size(
    *,
    rate_ratio: float,
    rate: float,
    frailty_variance: float,
    follow_up: float,
    power: float | None = None,
    subjects: int | None = None,
    alpha: float = 0.05,
    allocation: float = 1.0,
    dropout: float | tuple[float, float] = 0.0,
    accrual: float = 0.0,
) -> SampleSize:
    """The subjects that a trial needs for some power, or the power of so many subjects.

    The analysis is the two-sided Wald test of the arm in `count_regression`.

    Args:
        rate_ratio: The treated arm's rate over the control arm's.
        rate: The control arm's events per unit of time.
        frailty_variance: The overdispersion: a count of mean m has the variance m + this times m^2.
        follow_up: The time that each subject is followed; with ``accrual``, the last to enter.
        power: The power wanted; 0.9 unless ``subjects`` is given.
        subjects: The size of both arms together, whose power is then found.
        alpha: The level of the two-sided test.
        allocation: The treated subjects per control.
        dropout: The rate per unit of time at which subjects leave or die, or a pair of rates:
            control, treated. A loss of 10% a year is ``-log(0.9)``.
        accrual: Subjects enter evenly over this time, and the trial ends for all at once,
            ``follow_up`` later. Leave it at 0 where each is followed for the same time.

    Returns:
        The sizes of the arms, each rounded up, with their power and the events expected.

    Examples:
        >>> rx.sample_size(rate_ratio=0.75, rate=0.8, frailty_variance=1, follow_up=2).subjects
        880
    """
    check_numbers("positive", rate_ratio=rate_ratio, rate=rate, allocation=allocation)
    check_numbers("non-negative", frailty_variance=frailty_variance, accrual=accrual)
    check_numbers("non-negative" if accrual else "positive", follow_up=follow_up)
    losses = list(dropout) if isinstance(dropout, tuple | list) else [dropout, dropout]
    if len(losses) != 2:
        raise ValueError(f"dropout is one rate, or two: control, treated; got {dropout!r}.")
    for loss in losses:
        check_numbers("non-negative", dropout=loss)
    z, effect = critical_value(alpha), abs(math.log(rate_ratio))
    rates, shares = rate * np.array([1, rate_ratio]), np.array([1, allocation]) / (1 + allocation)
    information, exposure = np.empty((2, 2))
    for arm, loss in enumerate(losses):
        time = partial(_discounted_time, follow_up, accrual, loss)
        information[arm], exposure[arm] = rates[arm] * time(frailty_variance * rates[arm]), time(0)

    if subjects is None:
        check_numbers("(0, 1)", power=(power := _POWER if power is None else power))
        if not effect or power <= alpha / 2:
            raise ValueError(
                "No size has that power: rate_ratio must differ from 1, and power exceed alpha / 2."
            )
        total = ((z + ndtri(power)) / effect) ** 2 * (1 / (shares * information)).sum()
        arms = np.ceil(total * shares)
    elif power is not None:
        raise ValueError(
            "Give power to find the subjects, or subjects to find the power; not both."
        )
    else:
        check_count("subjects", subjects, 2)
        control = min(max(round(subjects * shares[0]), 1), subjects - 1)
        arms = np.array([control, subjects - control], np.float64)

    se = math.sqrt((1 / (arms * information)).sum())
    assumptions: dict[str, object] = {
        "rate ratio": float(rate_ratio),
        "control rate": float(rate),
        "frailty variance": float(frailty_variance),
        "follow-up": float(follow_up),
        "accrual": float(accrual),
        "dropout rates": f"{losses[0]:.4g}, {losses[1]:.4g}",
        "two-sided alpha": float(alpha),
    }
    expected = float(arms @ (rates * exposure)), float(arms @ exposure)
    reached = float(ndtr(effect / se - z))
    return SampleSize(int(arms[0]), int(arms[1]), reached, *expected, se, assumptions)


def _discounted_time(follow_up: float, accrual: float, loss: float, c: float) -> float:
    """The mean of T / (1 + c T), which is the integral of P(T > t) / (1 + c t)^2."""

    def integrand(t: float) -> float:
        still_open = 1.0 if t <= follow_up else 1 - (t - follow_up) / accrual
        return still_open * math.exp(-loss * t) / (1 + c * t) ** 2

    # With heavy losses or many events nearly all of it lies close to 0.
    edges = np.unique([0.0, follow_up, *(follow_up + accrual) * np.logspace(-12, 0, 13)])
    return sum(quad(integrand, low, high)[0] for low, high in pairwise(edges))
