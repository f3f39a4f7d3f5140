import numpy as np
import pytest

import recurx as rx


@pytest.fixture
def cohort():
    """Make a frame of the paper's design, with sampling weights and families."""

    def make(n=40, seed=0, **design):
        frame = rx.simulate.gap_times(n, seed=seed, **design).to_frame()
        weight = np.random.default_rng(seed).uniform(0.5, 2, n)
        return frame.assign(w=weight[frame.id], family=frame.id // 2)

    return make


@pytest.fixture
def fit():
    """Fit a frame."""

    def fit(frame, formula="z1 + z2", **options):
        return rx.gap_time_aft(rx.EventData.from_intervals(frame), formula, **options)

    return fit
