import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpmath import mpf

import queuesweep as qs
from checks import assert_close
from oracles.chain import normalised
from oracles.tree import distributions, next_contents

EVERYTHING = ["throughput", "mean_number", "mean_delay", "p_empty", "distribution"]


def test_worked_values():
    b = qs.solve(
        "tree",
        feeds={"a": "b"},
        arrivals={"a": [0.7, 0.2, 0.1], "b": [0.75, 0.25]},
        measures=EVERYTHING,
    ).sel(node="b")
    assert_close(
        [b.mean_number, *b.distribution[:3]],
        [1.05476190476190, 0.35, 0.3855530918915, 0.1749765329278],
        1e-12,
    )
    assert b.distribution_cut_off < 1e-12


@pytest.mark.parametrize(
    ("feeds", "arrivals", "room"),
    [
        ({"a": "b"}, {"a": [0.8, 0.1, 0.05, 0.05], "b": [0.85, 0.1, 0.05]}, {"a": 32, "b": 55}),
        ({"a": "b"}, {"a": [0.7, 0.2, 0.1], "b": [1]}, {"a": 20, "b": 2}),
        ({"a": "b"}, {"a": [1], "b": [0.6, 0.2, 0.2]}, {"a": 1, "b": 35}),
        (
            {"a": "b", "b": "c"},
            {"a": [0.9, 0.09, 0.01], "b": [0.9, 0.1], "c": [0.9, 0.1]},
            {"a": 8, "b": 11, "c": 15},
        ),
        (
            {"a": "c", "b": "c", "c": "d"},
            {"a": [0.85, 0.15], "b": [0.9, 0.1], "c": [1], "d": [0.9, 0.1]},
            {"a": 1, "b": 1, "c": 9, "d": 15},
        ),
    ],
)
def test_against_the_chain_of_the_whole_tree(feeds, arrivals, room):
    result = qs.solve("tree", feeds=feeds, arrivals=arrivals, measures=EVERYTHING, states=60)
    for node, law in distributions(feeds, arrivals, room).items():
        found, mean = result.sel(node=node), law @ np.arange(len(law))
        assert_close(
            [found.mean_number, found.p_empty, found.throughput], [mean, law[0], law[1:].sum()]
        )
        if list(feeds.values()).count(node) > 1:
            assert found.distribution.isnull().all()
            assert found.status == 4
        else:
            np.testing.assert_allclose(found.distribution[: len(law)], law, rtol=0, atol=1e-12)


def test_means_keep_their_digits_behind_a_nearly_saturated_node():
    arrivals = {"a": [0.5000005, 0, 0.4999995], "b": [1 - 1e-15, 1e-15]}
    (_, _, two), (_, one) = map(normalised, arrivals.values())

    def waiting(rate, factorial):
        return factorial / (2 * (1 - rate))

    rate = 2 * two + one
    expected = rate + waiting(rate, 2 * two + 4 * two * one) - waiting(2 * two, 2 * two)
    b = qs.solve(
        "tree", feeds={"a": "b"}, arrivals=arrivals, measures=["mean_number", "p_empty"]
    ).sel(node="b")
    assert_close([b.mean_number, b.p_empty], [expected, 1 - rate], 1e-12)


def test_a_heavy_line_has_a_distribution_with_the_exact_mean():
    arrivals = {"a": qs.Poisson(0.5), "b": qs.Geometric(0.3), "c": qs.Binomial(3, 0.06)}
    result = qs.solve("tree", feeds={"a": "b", "b": "c"}, arrivals=arrivals, measures=EVERYTHING)
    assert_close((result.distribution * result.state).sum("state"), result.mean_number.values)
    assert (result.distribution_cut_off < 1e-12).all()


def test_an_overloaded_node_spoils_neither_its_feeders_nor_a_plain_relay():
    feeds, law = {"a": "hub", "b": "hub", "hub": "relay", "relay": "root"}, [0.5, 0.4, 0.1]
    result = qs.solve(
        "tree", feeds=feeds, arrivals={"a": law, "b": law, "root": [0.9, 0.1]}, measures=EVERYTHING
    )
    assert result.status.values.tolist() == [0, 0, 1, 0, 1]
    assert_close(result.mean_number, [0.85, 0.85, math.inf, 1, math.inf])
    assert_close(result.throughput, [0.6, 0.6, 1, 1, 1])
    alone = qs.solve("tree", feeds={}, arrivals={"a": law}, measures="distribution")
    assert (result.distribution[0] == alone.distribution[0]).all()
    assert result.distribution[2:, :3].values.tolist() == [[0, 0, 0], [0, 1, 0], [0, 0, 0]]


def test_a_node_without_traffic_has_no_delay():
    result = qs.solve("tree", feeds={"a": "b"}, arrivals={"b": [0, 1]})
    assert result.status.values.tolist() == [2, 0]
    assert_close(result.mean_delay, [math.nan, 1])


@pytest.mark.parametrize("shape", ["deep", "wide"])
def test_ten_thousand_nodes(shape):
    count, q = 10_000, 5e-5
    feeds = {node: node + 1 if shape == "deep" else count - 1 for node in range(count - 1)}
    result = qs.solve(
        "tree",
        feeds=feeds,
        arrivals=dict.fromkeys(range(count), qs.Bernoulli(q)),
        measures=EVERYTHING,
        states=24,
    )
    rate = count * mpf(q)
    assert_close(
        (result.mean_number - result.throughput).sum(), rate * (rate - q) / (2 * (1 - rate))
    )
    last = result.isel(node=-1 if shape == "deep" else 0)
    assert_close((last.distribution * last.state).sum(), last.mean_number.item())


def test_laws_are_swept_node_by_node():
    laws = {"calm": [0.9, 0.1], "busy": [0.8, 0.1, 0.1]}
    result = qs.solve(
        "tree",
        feeds={"a": "b"},
        arrivals={"a": qs.Poisson([0.1, 0.2, 0.9]), "b": laws},
        measures=EVERYTHING,
        states=30,
    )
    assert result.mean_number.dims == ("arrivals_a_mean", "arrivals_b", "node")
    alone = qs.solve(
        "tree",
        feeds={"a": "b"},
        arrivals={"a": qs.Poisson(0.2), "b": laws["calm"]},
        measures=EVERYTHING,
        states=30,
    )
    assert result.sel(arrivals_a_mean=0.2, arrivals_b="calm").drop_vars("arrivals_b").equals(alone)


@given(st.integers(0, 2**32), st.integers(1, 9), st.integers(1, 40))
def test_the_lemmas_hold_slot_for_slot(seed, count, slots):
    random = np.random.default_rng(seed)
    feeds = {node: int(random.integers(node)) for node in range(1, count)}
    traces = {node: random.poisson(0.9 / count, slots) for node in range(count)}
    history = [{node: int(random.poisson(0.5)) for node in range(count)}]
    for slot in range(slots):
        history.append(
            next_contents(feeds, history[-1], {node: trace[slot] for node, trace in traces.items()})
        )
    for node in (None, count // 2):
        queue = qs.equivalent_queue(feeds, traces, history[0], node=node)
        content = queue.content.values
        assert queue.output.values.tolist() == [
            min(contents[node or 0], 1) for contents in history[:-1]
        ]
        assert (content[1:] == content[:-1] - queue.output.values + queue.input.values).all()


@pytest.mark.parametrize(
    ("feeds", "arrivals", "cause"),
    [
        ({"a": "b"}, {"a": [1, 0], "b": [1]}, "one length"),
        ({"a": "b"}, {"a": [1, -1]}, "-1 is not allowed"),
        ({"a": "b", "c": "d"}, {"a": [1]}, "roots b, d"),
    ],
)
def test_bad_traces(feeds, arrivals, cause):
    with pytest.raises(ValueError, match=cause):
        qs.equivalent_queue(feeds, arrivals)
