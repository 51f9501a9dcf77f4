"""`find` with measures that turn round or stay flat, against a scan of `solve`."""

import numpy as np
import pytest

import queuesweep as qs

pytestmark = pytest.mark.filterwarnings("ignore:.*could not hold one slot")
BATCHES = [0, 0.35, 0.18, 0.47]


@qs.chain
def gate(n, phase, lam, level):
    yield n + 1, phase, lam
    if n > 0:
        yield n - 1, phase, 0.25 if n < level else 1.0


@gate.measure
def at_gate(n, level):
    return 1.0 if n == level else 0.0


def test_the_delay_of_a_pool_is_least_with_no_waiting_room():
    found = qs.find("pool", "N", at_most={"mean_delay": 4.8}, arrivals=BATCHES, s=0.2, K=6)
    assert found.N == 6


def scanned(values, meets, goal):
    """The answer for each row of `meets`, or NaN."""
    return (np.fmin if goal == "smallest" else np.fmax).reduce(np.where(meets, values, np.nan), 1)


def limits_between(values):
    """Some limits near each extreme and in the middle, none of them within rounding of a value."""
    levels = np.unique(values[np.isfinite(values)])
    apart = (np.diff(levels) > 1e-6 * levels[1:]) & (levels[1:] > 1e-100)
    limits = (levels[:-1] + levels[1:])[apart] / 2
    return np.unique(np.r_[limits[:2], limits[len(limits) // 2], limits[-2:]])


@pytest.mark.parametrize(
    ("model", "name", "top", "measure", "given"),
    [
        ("pool", "N", 40, "utilization", dict(arrivals=BATCHES, s=0.2, K=11)),
        ("geom", "N", 1500, "utilization", dict(p=0.9, s=0.0022, K=413)),
        ("mmc", "N", 1500, "p_wait", dict(lam=600, mu=1, K=620)),
        ("mmc", "N", 1500, "service_level", dict(lam=700, mu=1, K=620, theta=0.3, deadline=0.1)),
        ("mmc", "N", 40, "mean_delay", dict(lam=3, mu=1, K=6, mu_profile=[1, 0.4, 0.1, 1, 1, 2])),
        ("link", "N", 400, "p_full", dict(arrivals=260, capacity=[0] * 260 + [0.5] * 2, sync=True)),
        (gate, "N", 1100, "at_gate", dict(lam=0.5, level=400)),
    ],
)
def test_whole_answers_are_those_of_a_scan(model, name, top, measure, given):
    values = np.arange(1, top + 1)
    scan = qs.solve(model, **given, **{name: values}, measures=measure)[measure].values
    limits = limits_between(scan)
    for bound, compare in (("at_most", np.less_equal), ("at_least", np.greater_equal)):
        for goal in ("smallest", "largest"):
            question = {bound: {measure: limits}, "goal": goal, "measures": measure}
            found = qs.find(model, name, within=(1, top), **question, **given)
            expected = scanned(values, compare(scan, limits[:, None]), goal)
            np.testing.assert_array_equal(found[name], expected, f"{bound}, {goal}")


def test_the_largest_capacity_is_sought_beyond_a_dip():
    given = dict(p=0.9, s=0.0075, K=128)
    dip, limit = qs.solve("geom", **given, N=[128, 1000], measures="utilization").utilization.values
    found = qs.find(
        "geom", "N", at_least={"utilization": (dip + limit) / 2}, goal="largest", **given
    )
    assert found.N == 10**9


def test_a_narrow_peak_along_a_real_parameter():
    given, rates = dict(lam=9.3, K=7, N=60, measures="var_number"), np.linspace(1, 2, 2001)
    scan = qs.solve("mmc", mu=rates, **given).var_number.values
    limit = 0.999 * scan.max()
    for goal in ("smallest", "largest"):
        found = qs.find("mmc", "mu", at_least={"var_number": limit}, goal=goal, **given)
        assert abs(found.mu - scanned(rates, scan[None] >= limit, goal)[0]) < 5e-4


def test_two_targets_that_are_met_together_only_between_rungs():
    given = dict(p=0.9, s=0.01, K=100, measures=["utilization", "blocking"])
    scan = qs.solve("geom", N=[110, 120], **given)
    limits = {"blocking": scan.blocking[0].item(), "utilization": scan.utilization[1].item()}
    assert qs.find("geom", "N", at_most=limits, **given).N == 110
