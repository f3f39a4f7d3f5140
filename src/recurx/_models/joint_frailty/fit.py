"""`joint_frailty`."""

from collections.abc import Sequence
from typing import Unpack

from recurx._data.event_data import EventData
from recurx._data.resolution import check_resolution
from recurx._errors import check_numbers, check_option
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._models.joint_frailty.gamma import fit_gamma
from recurx._models.joint_frailty.parts import JointFrailtyResult
from recurx._models.joint_frailty.samples import read_samples
from recurx._models.joint_frailty.unspecified import fit_unspecified


@fit_call(variances=["model"])
def joint_frailty(
    data: EventData,
    formula: str = "1",
    *,
    terminal: str | None = None,
    baseline: str | Sequence[float] = "spline",
    power: float | None = None,
    frailty: str = "gamma",
    resolution: float | str | None = "auto",
    **shared: Unpack[Shared],
) -> JointFrailtyResult:
    """Fit events and death together, where those who have more events also die sooner.

    Given a subject's frailty u, its events have the rate ``u exp(beta'Z(t)) r0(t)`` and its death
    the hazard ``u^power exp(gamma'Z(t)) h0(t)``.

    Args:
        data: The events and covariates, built with ``terminal=``.
        formula: The covariates of the events, which may change with time.
        terminal: The formula for death; by default the same. ``offset`` and ``by_type`` are for
            the events alone.
        baseline: The form of r0 and h0 in each stratum: ``"spline"``, ``"weibull"``,
            ``"constant"``, or a list of the times at which a piecewise constant rate changes.
        power: A number fixes the power; by default it is estimated.
        frailty: ``"gamma"``, of mean 1; or ``"unspecified"``, Huang and Wang's (2004) model, with
            no law for u, free baselines and a power of 1.
        resolution: The unit to which times are rounded up, for the gamma frailty. ``"auto"`` finds
            it, for events and deaths apart. None takes the times as exact.

    Returns:
        The fit. ``recurrent`` and ``terminal`` are each a result.

    Examples:
        >>> fit = rx.joint_frailty(rx.simulate.terminal_trial(300, seed=0), "trt", power=1)
        >>> fit.params.index.tolist()
        ['trt[recurrent]', 'trt[terminal]']
    """
    options = FitOptions(**shared)
    check_option("frailty", frailty, ("gamma", "unspecified"))
    check_resolution(resolution)
    if frailty == "unspecified":
        is_default = isinstance(baseline, str) and baseline == "spline"
        if power not in (None, 1) or not is_default or resolution not in (None, "auto"):
            raise ValueError(
                'frailty="unspecified" leaves the baselines free and has a power of 1; leave out '
                "baseline=, power= and resolution=."
            )
        if options.variance == "model":
            raise ValueError('frailty="unspecified" has no likelihood, and so no variance="model".')
        return fit_unspecified(*read_samples(data, formula, terminal, options), options)
    if power is not None:
        check_numbers("any", power=power)
        power = float(power)
    samples, designs = read_samples(data, formula, terminal, options)
    return fit_gamma(samples, designs, baseline, power, resolution, options)
