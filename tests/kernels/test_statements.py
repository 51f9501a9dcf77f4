"""Every fast solver is held to its model's statement, as the general solver solves that."""

import functools
import importlib
import math
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import queuesweep as qs
from checks import assert_close
from queuesweep.kernels.machinery.measures import FORMULAS
from queuesweep.kernels.models.mmc import mmc
from queuesweep.kernels.solvers.chains.solving import solve_statement
from queuesweep.kernels.solvers.chains.statement import Clock, statement
from queuesweep.models import MODELS

BOTH = [False, True]
PROFILES = {"flat": [1], "falling": [1, 0.9, 0.5], "ending": [1, 1, 0.5, 0]}
BURSTS = qs.Modulated([[0.9, 0.1], [0.3, 0.7]], [[0.8, 0.2], [0.1, 0.3, 0.4, 0.2]])
OUTAGES = qs.Modulated([[0.95, 0.05], [0.5, 0.5]], [[0.1, 0.5, 0.4], [0.9, 0.1]])
# Its phases alternate, so with a like process the long run depends on how the two start.
ALTERNATING = qs.Modulated([[0, 1], [1, 0]], [[1], [0, 0, 1]])
LAWS = {"mixed": [0.5, 0.2, 0.2, 0.1], "always": [0, 1], "never": [1], "rare": [0.99, 0, 0, 0.01]}
# Light loads, overloads, and chances of 0 and 1. N lies below K, and past a pass's first steps.
CAPACITIES = [1, 2, 3, 7, 45, 150]
GRIDS = {
    "geom": dict(
        p=[0, 1e-4, 0.5, 1], s=[0, 0.05, 0.6, 1], K=[1, 4, 12], sync=BOTH, p_profile=PROFILES
    ),
    "varying": dict(
        p=[0, 1e-4, 0.6, 1], s_k=LAWS, L=[1, 2, math.inf], sync=BOTH, p_profile=PROFILES
    ),
    "msn": dict(p=[0, 1e-4, 0.3, 1], s=[0, 0.1, 0.4, 1], L=[1, 2], sync=BOTH, p_profile=PROFILES),
    "batch": dict(a_k=LAWS, s=[0, 0.1, 0.9, 1], sync=BOTH),
    "concentrator": dict(load=[0, 1e-3, 0.8, 1, 3], inputs=[3, 10, math.inf]),
    "mmc": dict(
        lam=[0, 1e-3, 3, 500],
        mu=[0, 1.5],
        K=[1, 4, 50],
        theta=[0, 0.2],
        lam_profile=PROFILES,
        mu_profile={"flat": [1], "slowing": [1, 0.9, 0.6], "stalling": [1, 0, 2]},
    ),
    "tandem": dict(
        lam=[0, 1e-3, 0.2, 40],
        mu=[0, 0.1, 1],
        alpha=[0, 1.3],
        beta=[0, 0.9],
        position=["source", "middle", "destination"],
        mu_profile={"flat": [1], "quickening": [1, 2, 3]},
    ),
    "link": dict(
        arrivals={"bursts": BURSTS, "alternating": ALTERNATING, "plain": [0.2, 0.8], "none": [1]},
        capacity={"outages": OUTAGES, "alternating": ALTERNATING, "steady": qs.Constant(1.5)},
        sync=BOTH,
    ),
    "pool": dict(
        arrivals={"bursts": BURSTS, "plain": [0.2, 0.8]}, s=[0, 0.3, 1], K=[1, 4], sync=BOTH
    ),
}
# These follow one customer through the queue, or are of another chain. The oracles check them.
NOT_OF_THE_CHAIN = {
    *("delay_distribution", "delay_quantile", "deadline_miss", "service_level", "wait_quantile"),
    "overflow_infinite",
}


def stated(name):
    """The model with its statement as its kernel."""
    statement = getattr(importlib.import_module(f"queuesweep.kernels.models.{name}"), name)
    return replace(MODELS[name], kernel=functools.partial(solve_statement, statement))


def measures_of(name):
    measures = (measure.name for measure in MODELS[name].measures)
    return [m for m in measures if m not in NOT_OF_THE_CHAIN and m != "station_mean"]


def test_every_model_that_is_a_chain_has_a_grid():
    assert GRIDS.keys() == MODELS.keys() - {"replay", "servers", "tree"}


@pytest.mark.parametrize("name", GRIDS)
def test_the_accelerator_gives_what_the_statement_does(name):
    question = dict(GRIDS[name], N=CAPACITIES, measures=measures_of(name))
    fast, general = qs.solve(name, **question), qs.solve(stated(name), **question)
    for measure in measures_of(name):
        assert_close(fast[measure], general[measure], what=measure)
    np.testing.assert_array_equal(fast.status, general.status)


def test_the_means_of_the_stations_are_those_of_the_stated_chain():
    grid = dict(GRIDS["tandem"], N=CAPACITIES)
    joint = qs.solve(stated("tandem"), **grid, measures="joint_distribution").joint_distribution
    fast = qs.solve("tandem", **grid, measures="station_mean").station_mean
    for place, position in enumerate(grid["position"]):
        line = ["at_alpha", "at_beta"]
        line.insert(place, "state")
        chances = joint.sel(position=position)
        means = xr.concat([(chances * chances[at]).sum(line) for at in line], "station")
        assert_close(fast.sel(position=position), means.transpose(..., "station"))


@pytest.mark.parametrize(
    ("name", "point"),
    [
        ("geom", dict(p=0.5, s=0.2, K=4)),
        ("varying", dict(p=0.6, s_k=LAWS["mixed"])),
        ("msn", dict(p=0.3, s=0.4)),
        ("batch", dict(a_k=qs.Geometric(0.3), s=0.6)),
        ("concentrator", dict(load=0.8, inputs=10)),
        ("mmc", dict(lam=3, mu=1, K=4)),
        ("link", dict(arrivals=BURSTS, capacity=OUTAGES)),
        ("pool", dict(arrivals=BURSTS, s=0.3, K=4)),
    ],
)
def test_no_limit_gives_what_the_statement_does_at_a_large_one(name, point):
    measures = [m for m in measures_of(name) if m in FORMULAS and not m.startswith("log10")]
    fast = qs.solve(name, **point, N=math.inf, measures=measures)
    general = qs.solve(stated(name), **point, N=4000, measures=measures)
    for measure in measures:
        assert_close(fast[measure], general[measure], what=measure)


def test_a_reward_that_a_statement_lacks_is_named(monkeypatch):
    monkeypatch.delitem(mmc.rewards, "waiting")
    with pytest.raises(TypeError, match="no sum or reward is given for waiting"):
        qs.solve(stated("mmc"), lam=1, mu=1, K=2, N=5, measures="mean_waiting")


def test_a_statement_that_gains_a_reward_is_compiled_afresh():
    @statement(Clock.RATES)
    def mm1(n: int, phase: int, lam: float):
        yield n + 1, 0, lam
        if n > 0:
            yield n - 1, 0, 1.0

    def solved(measure):
        out = {measure: np.empty((1, 1)), "status": np.zeros((1, 1), np.int8)}
        solve_statement(mm1, out, lam=np.array([0.5]), N=np.array([[2.0]]))
        return out[measure].item()

    assert_close(solved("mean_number"), 4 / 7)

    @mm1.reward
    def offered(lam: float):
        return lam

    assert_close(solved("blocking"), 1 / 7)


def test_a_statement_alone_refuses_no_limit():
    with pytest.raises(qs.InputError, match="N = inf is not allowed for mmc: give a finite N"):
        qs.solve(stated("mmc"), lam=1, mu=1, K=2, N=[5, math.inf])
