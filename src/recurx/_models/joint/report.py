"""From the estimate of the joint equation to a fitted model, with one inside for each part."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from recurx._data.messages import counted
from recurx._data.parts import Whole
from recurx._data.roles import id_columns
from recurx._data.sample import Outline
from recurx._data.strata import Strata
from recurx._data.study import Study
from recurx._errors import first_few, holding_warnings
from recurx._inference.fitted import FittedModel, Training
from recurx._inference.pipeline import Estimate
from recurx._models.joint.ages import AgeScales
from recurx._models.joint.baselines import SolvedEvents, SolvedTransitions, fitted_law
from recurx._models.joint.equation import JointEquation, PartEquation
from recurx._models.joint.part_results import Deferred
from recurx._models.joint.parts import Moves
from recurx._models.joint.simulation import Labels
from recurx._rates.coarse_times import caution_if_coarse


def joint_model(
    found: Estimate[JointEquation], scales: AgeScales, moves: Mapping[str, Moves], study: Study
) -> FittedModel:
    equation, solution, types = found.equation, found.solution, pd.Index(scales.types)
    exposure = equation.parts["recurrent"].exposure
    if solution.converged:
        se = np.sqrt(np.abs(found.variance.cov.diagonal()))
        caution_if_coarse(exposure.out_of_order, solution.params, se, equation.names)
    common = found.model("Joint dynamic model", ratio="rate ratio")
    common = replace(common, id_names=id_columns(study.id_name))

    labels = Labels(study.type_name or "event_type", types, {k: m.space for k, m in moves.items()})
    events = SolvedEvents(_share(found.training, "recurrent"), scales)
    facts: dict[str, object] = {"event types": first_few(types, 8)} if len(types) > 1 else {}
    facts["effective age"] = first_few(dict.fromkeys(map(str, scales.ages)))
    facts["baseline"] = scales.form
    recurrent = _part_model(found, common, events.fit, "Recurrent events", facts)
    parts, transitions = {"recurrent": _with_baselines(recurrent, events, labels, study.unit)}, {}
    for role, seen in moves.items():
        solved = transitions[role] = SolvedTransitions(_share(found.training, role), seen)
        space = seen.space
        own: dict[str, object] = {"states": first_few(space.labels, 12)}
        if len(space.absorbing):
            own["absorbing"] = first_few(space.absorbing, 12)
        said = f"{len(seen.kind):,}"
        if unseen := seen.n_unseen:
            own["never seen"] = counted(unseen, "transition")
            said += f" ({own['never seen']} never seen)"
        facts[f"{role} moves"] = said
        title = f"{role.capitalize()} transitions of {space.column}"
        model = _part_model(found, common, solved.fit, title, own)
        parts[role] = replace(model, curves=solved.curves())
    report = common.report
    return replace(
        common,
        report=replace(
            report, facts={**facts, **report.facts}, notes=exposure.notes + report.notes
        ),
        curves=Deferred(partial(fitted_law, events, transitions, equation.design, labels)),
        details={"llf": solution.point.objective, "parts": parts},
    )


def _share(whole: Training[JointEquation], role: str) -> Training[PartEquation]:
    own = whole.equation.slices[role]
    return Training(
        whole.equation.parts[role],
        whole.params[own],
        whole.derivative[own, own],
        whole.robust_cov[own, own],
        None if whole.influence is None else Whole(whole.influence.whole[:, own]),
        whole.options,
        None if whole.model_cov is None else whole.model_cov[own, own],
    )


def _part_model(
    found: Estimate[JointEquation],
    common: FittedModel,
    fit: Training[PartEquation],
    title: str,
    facts: Mapping[str, object],
) -> FittedModel:
    """A part repeats what the whole says, but of failures only its own."""
    part, report = fit.equation, common.report
    solution, prefix = found.solution.point.solutions[part.role], f"{part.role}."
    with holding_warnings():
        failure = solution.warn_if_failed(part.names)
    notes = tuple(filter(None, [failure, *(n for n in report.notes if n != found.failure)]))
    facts = {**facts, **report.facts}
    return replace(
        common,
        names=part.labels,
        params=fit.params,
        variance=common.variance.take(found.equation.slices[part.role]),
        report=replace(report, title=title, n_events=part.n_events, facts=facts, notes=notes),
        converged=solution.converged,
        n_iter=solution.n_iter,
        terms=found.equation.design.groups_at(part.column),
        aliased=tuple(n.removeprefix(prefix) for n in common.aliased if n.startswith(prefix)),
        details={"llf": solution.point.objective, "centre": part.centre},
        training=fit,
    )


def _with_baselines(
    model: FittedModel, events: SolvedEvents, labels: Labels, unit: str | None
) -> FittedModel:
    types, form = labels.types, events.scales.form
    strata = Strata({labels.type_name: types} if len(types) > 1 else {})
    first, last = np.array(events.scales.spans).T.copy()
    curves = [events.baseline(kind) for kind in range(len(types))]
    outline = Outline(strata, first, last, unit, "effective age", conditional=True)
    return replace(model, outline=outline, curves=curves).with_details(
        types=types,
        baseline=form,
        steps=form == "nonparametric",
        jump_times=np.unique(np.concatenate([own.ages for own in curves])),
    )
