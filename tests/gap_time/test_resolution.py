import numpy as np
import pytest

from recurx._data.resolution import find_resolution

MONTHS = (np.datetime64("2001-01") + np.arange(3000)).astype("datetime64[D]").astype(float)
WEEK = 7 / 365.25
RECORDS = {
    "days": (lambda k, _: k, 1),
    "from any origin": (lambda k, _: 7 * k + 1e5 + 0.3, 7),
    "epoch seconds": (lambda k, _: 86_400 * k + 1.6e9, 86_400),
    "weeks in years": (lambda k, _: k * WEEK, WEEK),
    "float32": (lambda k, _: (k * WEEK + 60).astype(np.float32).astype(float), WEEK),
    "four decimals": (lambda k, _: (k * WEEK).round(4), WEEK),
    "two decimals": (lambda k, _: (k * WEEK).round(2), WEEK),
    "differences": (lambda k, j: ((k + j) * WEEK).round(3) - (j * WEEK).round(3), WEEK),
    "calendar months": (lambda k, _: MONTHS[k.astype(int)], 30.44),
    "months apart": (lambda k, j: MONTHS[k.astype(int) + j] - MONTHS[j], 30.44),
    "in years": (lambda k, j: (MONTHS[k.astype(int) + j] - MONTHS[j]) / 365.25, 1 / 12),
    "a few strays": (lambda k, j: k - (j == 0) * j.cumsum() * np.pi % 1, 1),
}


@pytest.mark.parametrize("record", RECORDS)
@pytest.mark.parametrize(("n", "mean"), [(500, 10), (30_000, 4), (30_000, 100)])
def test_the_unit_is_found(record, n, mean):
    rng, (write, unit) = np.random.default_rng(n), RECORDS[record]
    times = write(np.ceil(rng.exponential(mean, n)), rng.integers(100, size=n))
    assert find_resolution(times) == pytest.approx(unit, rel=0.1 if "two" in record else 0.01)


def test_times_without_a_lattice():
    rng = np.random.default_rng(0)
    smooth = rng.exponential(size=5000)
    heaped = np.where(rng.random(5000) < 0.3, smooth.round(), smooth)
    none = [smooth, smooth.round(6), heaped, np.repeat(smooth, 2), np.ones(50), np.arange(5.0)]
    assert [find_resolution(times) for times in [*none, np.full(50, np.nan)]] == [None] * 7


def test_days_heaped_on_weeks_are_days():
    days = np.ceil(np.random.default_rng(0).exponential(40, 5000))
    days[:3000] = 7 * np.ceil(days[:3000] / 7)
    assert find_resolution(days) == 1
