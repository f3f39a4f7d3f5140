import pytest
from joint_cohorts import fit

import recurx as rx


@pytest.fixture(scope="session")
def tables():
    return rx.simulate.joint_cohort(80, seed=1)


@pytest.fixture(scope="session")
def fitted(tables):
    return fit(tables)
