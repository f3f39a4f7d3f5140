import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import recurx as rx


def assert_same(one, other):
    assert_allclose(one.params, other.params, rtol=1e-7)
    assert_allclose(one.bse, other.bse, rtol=1e-7)


def test_splitting_shuffling_late_entry_and_doubled_weights_change_nothing(cohort, fit):
    frame = cohort()
    middle = (frame.start + frame.stop) / 2
    split = pd.concat([frame.assign(stop=middle, event=0), frame.assign(start=middle)])
    split = split.sample(frac=1, random_state=0).assign(w=2.0)
    split[["start", "stop"]] = split[["start", "stop"]].add(split.id, axis=0)
    assert_same(fit(split, weights="w"), fit(frame))


def test_weight_zero_is_absence_and_copies_in_a_cluster_add_nothing(cohort, fit):
    frame = cohort()
    assert_same(fit(frame.assign(w=1.0 * (frame.id > 4)), weights="w"), fit(frame[frame.id > 4]))
    twice = pd.concat([frame.assign(family=frame.id), frame.assign(family=frame.id, id=~frame.id)])
    assert_allclose(fit(twice, cluster="family").bse, fit(frame).bse, rtol=0.05)


def test_zero_gaps_are_named_and_can_be_merged():
    subjects = {"id": [1, 2, 3, 4, 5], "exit": 9, "x": [0, 1, 0, 1, 2]}
    events = pd.DataFrame({"id": [1, 2, 2, 3, 4, 4], "time": [1, 2, 2, 5, 3, 7]})
    data = rx.EventData.from_events(subjects, events)
    with pytest.raises(
        rx.DataError, match=r'1 gap of length zero.*id 2.*"keep".*zero_gaps="merge"'
    ):
        rx.gap_time_aft(data, "x")
    merged = rx.gap_time_aft(data, "x", zero_gaps="merge")
    assert merged.summary().facts["zero gaps merged"] == 1
    assert_same(
        merged, rx.gap_time_aft(rx.EventData.from_events(subjects, events.drop_duplicates()), "x")
    )


def test_broken_follow_up_is_named(cohort, fit):
    frame = cohort()
    row = frame.index[frame.groupby("id").cumcount() == 2][0]
    who = frame.id[row]
    with pytest.raises(rx.DataError, match=rf"1 hole.*id {who}\."):
        fit(frame.drop(row - 1))
    with pytest.raises(rx.DataError, match=rf"'z2' changes within a subject: id {who}\."):
        fit(frame.assign(z2=frame.z2.mask(frame.index == row, 5)))
    with pytest.raises(rx.DataError, match=rf"start of a gap: id {who}\."):
        fit(frame.assign(z2=frame.z2.mask(frame.index == row - 2)), missing="drop")
    unknown = frame.assign(z2=frame.z2.mask(frame.id == who))
    assert_same(fit(unknown, missing="drop"), fit(frame[frame.id != who]))


def test_what_cannot_be_estimated_is_named(cohort, fit):
    frame = cohort()
    with pytest.raises(rx.DataError, match=r"data\.select\(1\)"):
        rx.gap_time_aft(rx.simulate.multitype_poisson(20, seed=0), "trt")
    with pytest.raises(rx.DataError, match="no events"):
        fit(frame.assign(event=0))
    with pytest.raises(rx.DataError, match="'z2' is constant"):
        fit(frame.assign(z2=0.1))
    with pytest.raises(rx.DataError, match="'z2' is collinear"):
        fit(frame.assign(z2=2 * frame.z1))
    with pytest.raises(rx.DataError, match="constant"):
        fit(frame[frame.id == frame.id[frame.event == 1].iloc[0]])


@pytest.mark.parametrize("method", ["exact", "fast"])
@pytest.mark.parametrize("rank_weight", ["gehan", "logrank"])
def test_events_in_one_arm_name_the_term(cohort, fit, method, rank_weight):
    frame = cohort()
    with pytest.warns(rx.ConvergenceWarning, match="of z1 is heading for infinity"):
        result = fit(
            frame.assign(event=frame.event * frame.z1), method=method, rank_weight=rank_weight
        )
    assert not result.converged


@pytest.mark.parametrize("smoothing", ["scaled", None])
@pytest.mark.parametrize("rank_weight", ["gehan", "logrank"])
def test_few_steps_and_far_starts(cohort, fit, smoothing, rank_weight):
    frame, options = cohort(), {"smoothing": smoothing, "rank_weight": rank_weight}
    assert list(fit(frame, init=[0.1, 0.2], max_iter=0, **options).params) == [0.1, 0.2]
    with pytest.warns(rx.ConvergenceWarning):
        assert not fit(frame, init=[2, -2], max_iter=1, **options).converged
    assert_allclose(
        fit(frame, init=[30, -50], **options).params, fit(frame, **options).params, atol=1e-3
    )


def test_a_wide_published_bandwidth_warns_when_fast(cohort, fit):
    frame = cohort()
    with pytest.warns(rx.DataWarning, match="bandwidth wide"):
        fit(frame.assign(z2=frame.z2 * 100), smoothing="identity", method="fast")


def test_a_vanishing_published_bandwidth_warns(cohort, fit):
    frame = cohort()
    with pytest.warns(rx.ConvergenceWarning), pytest.warns(rx.DataWarning, match="no smoothing"):
        fit(frame.assign(z2=frame.z2 * 1e-7), "z2", smoothing="identity")


@pytest.mark.parametrize("rank_weight", ["gehan", "logrank"])
def test_a_start_beyond_any_grid_is_refused(cohort, fit, rank_weight):
    with pytest.raises(ValueError, match="pass another init"):
        fit(cohort(), init=[1e20, 1], method="fast", rank_weight=rank_weight)


def test_the_order_of_the_ids_does_not_change_the_sample_of_ties(fit):
    frame = rx.simulate.registry(3000, whole_days=True, seed=0)
    renamed = frame.assign(id=frame.id.astype(str))
    assert_same(
        *(fit(each, "x1 + x2", method="fast", resolution=None) for each in (frame, renamed))
    )


def test_one_subject_with_70000_events(cohort, fit):
    days = np.arange(70_000.0)
    busy = pd.DataFrame({"id": -1, "start": days, "stop": days + 1, "event": 1, "z1": 0, "z2": 0.5})
    frame = cohort()[list(busy)]
    assert_same(fit(pd.concat([frame, busy])), fit(pd.concat([frame, busy[:1]])))


@pytest.mark.parametrize(
    "name",
    [
        "smoothing",
        "rank_weight",
        "method",
        "gaps",
        "zero_gaps",
        "resolution",
        "variance",
        "max_iter",
    ],
)
def test_unknown_options_are_named(cohort, fit, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        fit(cohort(), **{name: "other"})
