"""Where a natural question would get a wrong-headed answer, the product says so."""

import warnings

import pytest
from mpmath import mp, mpf

import queuesweep as qs
from queuesweep.errors import nearest

RING = dict(arrivals=qs.Poisson(20), capacity=64)
RARE = dict(at_most={"blocking": 1e-6})
SPIKES = qs.Trace([3, 0, 9, 1, 0, 7, 2, 0])


def sync_warnings(model, sought, **given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = qs.find(model, sought, **given)[sought]
    return found, [str(w.message) for w in caught if "sync" in str(w.message)]


def test_a_ring_buffer_holds_a_tick_of_arrivals():
    def lost(N):
        return (
            mp.nsum(lambda k: (k - N) * mpf(20) ** k / mp.factorial(k), [N, 300]) / mp.exp(20) / 20
        )

    assert lost(41) > 1e-6 > lost(42)
    assert sync_warnings("link", "N", **RARE, **RING, sync=True) == (42, [])
    N, (warning,) = sync_warnings("link", "N", **RARE, **RING)
    assert N == 1
    assert f"at least {float(100 * lost(1)):.3g}% of them: give sync = true" in warning


@pytest.mark.parametrize(
    ("model", "sought", "given"),
    [
        ("link", "N", dict(RING, at_most={"log10_blocking": -6})),
        ("link", "N", dict(RING, at_least={"throughput": 19.99})),
        ("link", "N", dict(RING, **RARE, sync=[True, False])),
        ("link", "N", dict(RARE, arrivals=qs.Poisson([0.01, 20, 30]), capacity=64, block_size=1)),
        ("link", "N", dict(RARE, arrivals=qs.OnOff(9, 0, 2, 500), capacity=9)),
        ("link", "N", dict(RARE, arrivals=qs.Schedule([1, 6], step=5), capacity=8)),
        ("link", "capacity", dict(RARE, arrivals=qs.Poisson(20), N=8)),
        ("pool", "N", dict(RARE, arrivals=qs.Poisson(20), s=1, K=64)),
        ("batch", "N", dict(a_k=[0.99, 0, 0.01], s=1, at_most={"blocking": 0.1})),
        ("replay", "N", dict(arrivals=SPIKES, capacity=9, at_most={"lost": 1})),
        ("replay", "N", dict(arrivals=9, capacity=qs.Trace([9, 12]), at_most={"blocking": 0.1})),
    ],
)
def test_find_names_sync_once_if_a_slot_would_overflow_its_answer(model, sought, given):
    assert len(sync_warnings(model, sought, **given)[1]) == 1


@pytest.mark.parametrize(
    ("model", "given"),
    [
        ("link", dict(RARE, arrivals=qs.Poisson(20), capacity=21)),
        ("link", dict(RARE, arrivals=0, capacity=1)),
        ("link", dict(RARE, arrivals=3, capacity=2)),  # which has no answer
        ("replay", dict(arrivals=SPIKES, capacity=1, at_most={"lost": 1})),
        ("replay", dict(arrivals=qs.Trace([5, 5, 5, 0]), capacity=3, at_most={"lost": 1})),
    ],
)
def test_find_is_silent_if_its_answer_holds_a_slot(model, given):
    assert sync_warnings(model, "N", **given)[1] == []


@pytest.mark.parametrize("name", ["timeout", "time_out", "TIMEOUT_MS", "patience"])
def test_a_timeout_is_led_to_a_deadline_or_a_log(name):
    with pytest.raises(qs.InputError, match=r"deadline, with the measure service_level.*servers"):
        qs.solve("mmc", lam=400, mu=50, K=9, **{name: 2})
    with pytest.raises(qs.InputError, match="deadline, with the measure deadline_miss"):
        qs.solve("link", **RING, N=9, **{name: 2})


def test_the_advice_on_a_timeout_gives_the_pool_that_is_needed():
    on_time = {"service_level": 1 - 1e-6}
    assert qs.find("mmc", "K", at_least=on_time, lam=400, mu=50, deadline=2).K == 9
    with pytest.raises(qs.InputError, match="Give a timeout as patience"):
        qs.solve("servers", log=qs.Log([0], [1]), K=1, timeout=2)


@pytest.mark.parametrize(
    ("model", "given", "owners"),
    [
        ("geom", dict(measures="mean_wait"), "measure of mmc, servers"),
        ("geom", dict(measures="wait_quantile"), "measure of mmc, servers"),
        ("geom", dict(lam_profile=[1]), "parameter of mmc"),
        ("varying", dict(a_k=[1]), "parameter of batch"),
    ],
)
def test_the_name_of_something_else_is_not_taken_for_a_slip(model, given, owners):
    with pytest.raises(qs.InputError, match=rf"for {model}\. It is a {owners}\. Allowed"):
        qs.solve(model, p=0.5, N=3, **given)


NAMES = ["lam", "mu", "K", "theta", "mu_profile", "mean_number", "wait_quantile", "utilization"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("lambda", "lam"),
        ("k", "K"),
        ("tehta", "theta"),
        ("meanNumber", "mean_number"),
        ("mean-numbr", "mean_number"),
        ("utilisation", "utilization"),
        ("util", "utilization"),
        *((other, None) for other in ("c", "nu", "beta", "threads", "timeout", "delta", "", "_")),
        *((other, None) for other in ("p_profile", "max_number", "delay_quantile", "quantile")),
    ],
)
def test_a_hint_is_only_a_spelling(typed, meant):
    assert nearest(typed, NAMES) == meant
