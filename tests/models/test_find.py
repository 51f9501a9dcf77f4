import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import queuesweep as qs
from checks import assert_close, assert_same_values


def by_trying_all(model, name, values, at_most=None, at_least=None, **parameters):
    at_most, at_least = at_most or {}, at_least or {}
    grid = qs.solve(model, **parameters, **{name: values}, measures=[*at_most, *at_least])
    meets = xr.concat(
        [
            *(grid[m] <= limit for m, limit in at_most.items()),
            *(grid[m] >= limit for m, limit in at_least.items()),
        ],
        "target",
    ).all("target")
    return grid[name].where(meets).min(name)


@pytest.mark.parametrize(
    ("model", "name", "question"),
    [
        (
            "geom",
            "N",
            dict(at_most={"blocking": 1e-9}, p=[0.1, 0.5, 0.7, 0.9], s=[0.15, 0.25], K=[2, 4]),
        ),
        (
            "geom",
            "N",
            dict(
                at_most={"blocking": 0.02, "mean_delay": 9},
                p=np.linspace(0.1, 0.9, 17),
                s=0.25,
                K=[1, 3],
            ),
        ),
        ("geom", "N", dict(at_most={"mean_delay": 4.01}, p=0.9, s=0.2, K=[8, 30])),
        (
            "geom",
            "K",
            dict(
                at_most={"blocking": 1e-6},
                at_least={"utilization": 0.3},
                p=[0.2, 0.9],
                s=[0.01, 0.3],
                N=[20, 300],
            ),
        ),
        ("geom", "K", dict(at_most={"mean_delay": 150}, p=[0.2, 0.9], s=0.01, N=math.inf)),
        (
            "varying",
            "L",
            dict(
                at_most={"blocking": 1e-4}, p=[0.2, 0.6, 0.9], s_k=[0.6, 0.1, 0.1, 0.1, 0.1], N=25
            ),
        ),
        (
            "msn",
            "N",
            dict(
                at_most={"blocking": 1e-4, "delay_quantile": 12},
                quantile=0.99,
                p=[0.2, 0.5, 0.7, 0.75],
                s=0.4,
            ),
        ),
        ("batch", "N", dict(at_least={"throughput": 0.49}, a_k=[0.7, 0.1, 0.2], s=[0.4, 0.5, 0.9])),
        (
            "concentrator",
            "N",
            dict(at_most={"overflow": 1e-7}, load=[0.2, 0.9], inputs=[3, math.inf]),
        ),
        (
            "tandem",
            "N",
            dict(
                at_most={"blocking": 0.15},
                lam=0.2,
                mu=[0.3, 1],
                alpha=1.3,
                beta=0.9,
                position=["source", "middle", "destination"],
            ),
        ),
    ],
)
def test_whole_answers_are_those_of_trying_every_value(model, name, question):
    found = qs.find(model, name, within=(1, 300), **question)
    expected = by_trying_all(model, name, range(1, 301), **question)
    np.testing.assert_array_equal(found[name], expected)
    assert ((found.status == 0) == expected.notnull()).all()


@given(st.floats(0.01, 0.99), st.floats(0.5, 0.999), st.integers(1, 6), st.floats(1, 200))
def test_the_answer_meets_the_target_and_its_neighbour_does_not(p, load, K, decades):
    point, target = dict(p=p, s=min(p / load / K, 0.999), K=K), 10.0**-decades
    found = qs.find("geom", "N", at_most={"blocking": target}, **point)
    N = found.N.item()
    assert found.blocking == qs.solve("geom", **point, N=N).blocking <= target
    assert N == 1 or qs.solve("geom", **point, N=N - 1).blocking > target


@pytest.mark.parametrize(
    ("model", "name", "nudge", "parameters"),
    [
        ("geom", "p", 1 + 1e-9, dict(s=0.25, K=2, N=20)),
        ("geom", "p", 1 + 1e-9, dict(s=0.25, K=2, N=20, p_profile=[4, 1])),
        ("geom", "s", 1 - 1e-9, dict(p=0.5, K=2, N=20)),
        ("concentrator", "load", 1 + 1e-9, dict(inputs=4, N=10)),
        ("tandem", "lam", 1 + 1e-9, dict(mu=1, alpha=1.3, beta=0.9, N=20)),
        ("tandem", "mu", 1 - 1e-9, dict(lam=0.2, alpha=1.3, beta=0.9, N=20)),
    ],
)
def test_real_answers_are_on_the_boundary(model, name, nudge, parameters):
    found = qs.find(model, name, at_most={"blocking": 1e-9}, **parameters)
    assert (
        found.blocking
        <= 1e-9
        < qs.solve(model, **parameters, **{name: found[name].item() * nudge}).blocking
    )


def test_the_other_end_and_a_narrower_range():
    point = dict(s=0.25, K=2, N=20)
    assert_close(
        qs.find("geom", "p", at_least={"throughput": 0.125}, goal="smallest", **point).p, 0.125
    )
    assert qs.find("geom", "p", at_most={"blocking": 0.9}, **point).p == 1
    assert qs.find("geom", "p", at_most={"blocking": 0.9}, within=(0.1, 0.3), **point).p == 0.3
    largest = qs.find(
        "geom", "N", at_most={"mean_delay": 30}, goal="largest", p=0.9, s=0.25, K=2
    ).N.item()
    meeting, failing = qs.solve("geom", p=0.9, s=0.25, K=2, N=[largest, largest + 1]).mean_delay
    assert meeting <= 30 < failing


def test_statuses_say_why_there_is_no_answer():
    found = qs.find(
        "geom", "N", at_most={"blocking": 1e-9, "mean_delay": 10}, p=[0.2, 0.49, 0.6], s=0.25, K=2
    )
    assert [found.status.flag_meanings.split()[code] for code in found.status.values] == [
        "ok",
        "conflicting",
        "unreachable",
    ]
    assert (
        found.N.isnull().values.tolist()
        == found.blocking.isnull().values.tolist()
        == [False, True, True]
    )


def test_a_loss_too_small_for_a_double_is_not_zero():
    lossless = qs.find("geom", "N", at_most={"blocking": 0}, p=0.1, s=[0.5, 1], K=4)
    assert lossless.status.values.tolist() == [5, 0]
    found = qs.find("geom", "N", at_most={"log10_blocking": -432}, p=0.1, s=0.5, K=4)
    assert found.N == 200


def test_a_huge_answer_at_saturation():
    found = qs.find("geom", "N", at_most={"blocking": 1e-8}, p=0.5, s=0.5, K=1)
    assert abs(found.N - (0.5e8 - 1)) <= 1


def test_targets_are_swept_and_scheduled_like_parameters():
    question = dict(
        at_most={"blocking": [1e-3, 1e-6, 1e-9]}, p=np.linspace(0.1, 0.9, 9), s=0.25, K=4
    )
    found = qs.find("geom", "N", **question)
    assert found.N.dims == ("p", "blocking_at_most")
    assert (found.N.diff("blocking_at_most") > 0).all()
    assert_same_values(qs.find("geom", "N", **question, block_size=4), found)


@pytest.mark.parametrize(
    ("name", "question", "cause"),
    [
        ("N", dict(), "needs a target"),
        ("n", dict(at_most={"blocking": 0.1}), "Did you mean 'N'"),
        ("N", dict(at_most={"blockng": 0.1}), "Did you mean 'blocking'"),
        ("N", dict(at_most={"distribution": 0.1}), "unknown measure 'distribution'"),
        ("N", dict(at_most={"blocking": math.nan}), "blocking_at_most = nan"),
        ("N", dict(at_most={"blocking": 0.1}, N=4), "takes no value"),
        ("N", dict(at_most={"blocking": 0.1}, within=(9, 2)), "within"),
        ("N", dict(at_most={"blocking": 0.1}, goal="biggest"), "smallest, largest"),
        ("N", dict(at_most={"deadline_miss": 0.1}), "needs the parameter deadline"),
    ],
)
def test_bad_questions(name, question, cause):
    with pytest.raises(ValueError, match=cause):
        qs.find("geom", name, p=0.5, s=0.5, K=2, **question)
