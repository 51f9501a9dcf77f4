"""Interpreted and compiled kernels give the same bits, and the right one of them runs."""

import math
from typing import NamedTuple

import numpy as np
import pytest

import queuesweep as qs
from checks import in_a_process
from queuesweep.kernels.machinery import simd
from queuesweep.kernels.machinery.jit import cache, gangs, inline, kernel, steps, tiers
from queuesweep.kernels.machinery.simd import WIDTH
from queuesweep.models import MODELS

DELAYS = dict(quantile=0.9, deadline=6)
BURSTS = qs.Modulated([[0.9, 0.1], [0.3, 0.7]], [[0.8, 0.2], [0.1, 0.3, 0.4, 0.2]])
TRACE = qs.Trace([3, 0, 2, 4, 0, 0, 1, 5] * 9)
QUESTIONS = {
    "geom": dict(p=[0.0, 0.5, 0.99], s=0.25, K=[1, 3], N=[1, 10], **DELAYS),
    "varying": dict(p=0.6, s_k=[0.3, 0.5, 0.2], N=[7], p_profile=[1, 1, 0.5], **DELAYS),
    "msn": dict(p=0.3, s=0.4, L=1, N=8, sync=[False, True], **DELAYS),
    "batch": dict(a_k=[0.7, 0.2, 0.1], s=[0.3, 0.9], N=[2, 9], **DELAYS),
    "concentrator": dict(load=[0.4, 1.5], inputs=4, N=[3, 12]),
    "tandem": dict(lam=[0.2, 3], mu=1, alpha=1.3, beta=0.9, N=[1, 6]),
    "mmc": dict(lam=[0.5, 9], mu=1, K=[1, 4], N=[4, 12], theta=[0, 0.3], **DELAYS),
    "link": dict(arrivals=BURSTS, capacity=qs.OnOff(1, 0, 76, 4), N=[2, 9], **DELAYS),
    "pool": dict(arrivals=BURSTS, s=[0.1, 0.3], K=4, N=[3, 9]),
    "replay": dict(arrivals=TRACE, capacity=qs.Constant([1.5, 2]), N=[2, 4], **DELAYS),
    "servers": dict(log=qs.draw_log(3, 1, cv=1, requests=40), K=[2, 4], N=[4, 6], **DELAYS),
    "tree": dict(feeds={"a": "b"}, arrivals={"a": [0.7, 0.2, 0.1], "b": [0.9, 0.1]}),
}


@pytest.fixture
def both_ways(monkeypatch):
    def answers(ask):
        for when in ("never", "always"):
            monkeypatch.setenv("QUEUESWEEP_COMPILE", when)
            yield ask()

    return answers


def assert_same_bits(first, second):
    first, second = np.asarray(first, float), np.asarray(second, float)
    np.testing.assert_array_equal(first, second)
    np.testing.assert_array_equal(*(np.signbit(x[~np.isnan(x)]) for x in (first, second)))


def assert_same_results(first, second):
    for name in first:
        assert_same_bits(first[name], second[name])


@pytest.mark.parametrize(
    ("model", "given"),
    [
        ("geom", dict(p=qs.Schedule([0.9, 0.2], 75), s=[0.25, 0.6, 0.9], K=3, N=4)),
        (
            "mmc",
            dict(
                lam=qs.Schedule([2, 1], 0.5),
                mu=1,
                K=qs.Schedule([1, 2], 0.5),
                N=4,
                deadline=0.2,
                measures=["service_level", "mean_wait"],
            ),
        ),
        ("servers", dict(log=QUESTIONS["servers"]["log"], K=qs.Schedule([1, 4], 2))),
    ],
)
def test_time_is_followed_the_same_both_ways(both_ways, model, given):
    assert_same_results(*both_ways(lambda: qs.solve(model, **given)))


def test_every_model_has_a_question():
    assert QUESTIONS.keys() == MODELS.keys()


@pytest.mark.parametrize("model", QUESTIONS)
def test_every_measure_is_the_same_both_ways(both_ways, model):
    measures = [measure.name for measure in MODELS[model].measures]
    assert_same_results(*both_ways(lambda: qs.solve(model, measures=measures, **QUESTIONS[model])))


@pytest.mark.parametrize("model", sorted(QUESTIONS.keys() - {"tandem", "tree"}))
def test_huge_and_unlimited_buffers_are_the_same_both_ways(both_ways, model):
    given = {name: value for name, value in QUESTIONS[model].items() if name not in DELAYS}
    given["N"] = [500 if model == "mmc" else 10**6, math.inf]  # mmc visits every state
    assert_same_results(*both_ways(lambda: qs.solve(model, **given)))


@pytest.mark.parametrize("model", [name for name in QUESTIONS if MODELS[name].simulator])
def test_simulations_are_the_same_both_ways(both_ways, model):
    given = {name: value for name, value in QUESTIONS[model].items() if name not in DELAYS}
    assert_same_results(*both_ways(lambda: qs.simulate(model, slots=1000, seed=3, **given)))


@inline
def _arithmetic(a, b, c, found):
    less = a < b
    found[0], found[1], found[2], found[3] = a + b, 1 - a, a * 0.1, 3.0 / b
    found[4], found[5] = simd.fma(a, b, c), simd.multiply_add(a, b, -1.0 * (a * b))
    found[6] = simd.fma(0.1, 0.7, c * 1e-17 - 0.07)  # constants that LLVM could fold
    found[7], found[8] = simd.floor(a), simd.absolute(c)
    found[9], found[10] = simd.maximum(a, c), simd.minimum(a, c)
    found[11] = simd.lanes(simd.highest(a) / simd.lowest(b))
    found[12] = simd.where((less & (a <= c)) | ~(b >= c), 1, 2.0) + simd.any_lane(less) * 2
    found[13] = simd.where((a == c) | ((b != c) & (1.0 > a) & True), a, b)
    top, whole = np.float64(0.5), np.int64(3)  # as the items of arrays are
    mixed = simd.where((top < 1) & (top < a) | (whole == b), top * a - whole * b, whole + c)
    found[14], found[15] = simd.inverse_scale(b), simd.flushed(a, 1e-300) + top / mixed
    return less


class _Pair(NamedTuple):
    wide: simd.Wide
    double: simd.Lanes


@inline
def _wide_arithmetic(a, b, less, kept, found):
    x, y, count = simd.wide(a), simd.wide(b), simd.floor(simd.minimum(b, 40.0))
    kept[0], kept[1], kept[2] = x + y, x * y * b, x / y + 1
    kept[3], kept[4] = simd.multiply_add(x, x, y), simd.where(less, x, 2.0)
    kept[5], kept[6], kept[7] = simd.shifted(x, count), x * simd.wide(count), simd.exp(count)
    pair = simd.where_fields(less, _Pair(kept[0], a), _Pair(kept[1], b))
    kept[0] += pair.wide * pair.double
    for k in range(8):
        found[16 + k], found[24 + k] = simd.mantissa(kept[k]), simd.exponent(kept[k])
        found[32 + k] = simd.narrow(kept[k])
    found[40] = simd.where(simd.is_zero(x) | simd.has_bit(count, 2.0), 0.0, simd.log10(y))


@inline
def _either_kind(x, other, work):
    held, row = simd.stack_strip_like(x), simd.strip_like(x, work, 0)
    held[63], row[63] = simd.like(x, 3), simd.like(x, other)
    chosen = simd.where(simd.is_zero(x), 0.5, held[63] * row[63])
    return simd.narrow(chosen) + simd.is_wide(x) * 2


@kernel
def _every_primitive(values, own, order, rows, out, status, work, wide_work):
    simd.keep_loops_rolled()
    one = simd.wide(1.0)
    found, kept = simd.stack_strip(), simd.stack_strip_like(one)
    wides = simd.strip_like(one, wide_work, 1)
    for start in range(0, len(order), WIDTH):
        series = simd.tile(order, start, len(order))
        a, b = simd.load_column(values, series, 0), simd.load_column(values, series, 1)
        less = _arithmetic(a, b, simd.load(own, simd.law_rows(rows, series)), found)
        _wide_arithmetic(a, b, less, kept, found)
        for column in range(0, 40, WIDTH):
            simd.store_columns(out, series, column, found, column)
        simd.store(out, series, 40, found[40])
        mixed = _either_kind(a, kept[0], work) + _either_kind(kept[1], b, wide_work)
        simd.store_where(out, series, 41, less & simd.all_lanes(), mixed)
        simd.flag(status, series, 0, less | simd.no_lanes(), 5)
        wides[start // WIDTH], simd.tile_strip(work, WIDTH)[start // WIDTH] = kept[1], a
        simd.strip(work, 1)[63] = b
        simd.set_vector(work, start + 1, simd.vector_at(values, start + 1))


def test_every_primitive_is_the_same_both_ways(both_ways):
    random, count = np.random.default_rng(1), 203
    values = random.random((count, 2)) * 10.0 ** random.choice([0, 0, 1, 300, -300], (count, 2))
    values[::9], values[::7, 1] = random.choice([0.0, 1.0, 5e-324, 1.7e308], (23, 2)), 0.0
    own = np.append(random.normal(size=20), [np.nan, np.inf, -0.0, 1.0])
    order = np.append(np.arange(96), 96 + random.permutation(count - 96))
    rows = random.integers(len(own), size=count)

    def results():
        written = np.zeros((count, 42)), np.zeros((count, 1), np.int8)
        scratch = simd.workspace(2, 64), simd.workspace(2, 64, wide=True)
        _every_primitive(values, own, order, rows, *written, *scratch)
        return *written, *scratch

    for interpreted, compiled in zip(*both_ways(results), strict=True):
        assert interpreted.any()
        assert_same_bits(interpreted, compiled)


def test_that_kernel_uses_every_primitive():
    used = {
        name
        for step in (_every_primitive, _arithmetic, _wide_arithmetic, _either_kind)
        for name in step.function.__code__.co_names
    }
    functions = {name for name in simd.__all__ if name.islower()}
    assert functions - used == {"workspace", "series_at_once"}


@pytest.mark.parametrize("tiles", [2, 512])
@pytest.mark.parametrize("model", sorted(QUESTIONS.keys() - {"replay", "servers", "tree"}))
def test_gangs_give_the_same_bits(both_ways, monkeypatch, model, tiles):
    """The series fill several tiles and a part of one, and differ in how long they take."""
    monkeypatch.setattr(gangs, "_MOST_TILES", tiles)
    swept = {"concentrator": "load", "tandem": "lam", "mmc": "lam", "batch": "s", "pool": "s"}
    given = QUESTIONS[model] | {swept.get(model, "p"): np.linspace(0.01, 0.99, 2 * WIDTH + 3)}
    if model == "link":
        given = QUESTIONS[model] | {"arrivals": qs.Binomial(2, given["p"]), "N": [2]}
    measures = [measure.name for measure in MODELS[model].measures]
    assert_same_results(*both_ways(lambda: qs.solve(model, measures=measures, **given)))


@pytest.fixture
def counter(monkeypatch, tmp_path):
    """A new kernel that is not idempotent, with an empty cache and a short time limit."""
    monkeypatch.delenv("QUEUESWEEP_COMPILE")
    monkeypatch.setattr(cache, "folders", lambda: cache.Folders([tmp_path], tmp_path))
    monkeypatch.setattr(tiers, "SECONDS_TO_START", 0.05)
    monkeypatch.setattr(tiers, "SECONDS_PER_LINE", 0)

    def count(totals, turns, divisor):
        for _ in range(turns):
            totals[0] += 1
        return 1.0 / divisor

    return kernel(count)


def test_small_calls_are_interpreted_until_they_are_many(counter):
    totals = np.zeros(1)
    counter(totals, 5, 1.0)
    assert not counter.is_compiled
    for _ in range(20):
        counter(totals, 5, 1.0)
    assert counter.is_compiled
    assert totals == 105


def test_a_question_that_many_processes_ask_is_compiled(counter, monkeypatch):
    monkeypatch.setattr(tiers, "SECONDS_TO_START", 1000)
    monkeypatch.setattr(tiers, "_TIMES_OVER_ALL", 0.0005)
    processes = [kernel(counter.function) for _ in range(100)]
    for process in processes:
        process(np.zeros(1), 300_000, 1.0)
    assert not processes[0].is_compiled
    assert processes[-1].is_compiled


def test_a_long_call_is_undone_and_compiled(counter):
    counter(totals := np.zeros(1), 10**8, 1.0)
    assert counter.is_compiled
    assert totals == 10**8


def test_a_loop_that_cannot_finish_is_given_up_early(counter, monkeypatch):
    monkeypatch.setattr(tiers, "SECONDS_TO_START", 1000)
    monkeypatch.setattr(counter, "dispatcher", lambda *_: "compiled")
    assert counter(np.zeros(1), 10**14, 1.0) == "compiled"
    assert counter.seconds_spent < 500


def test_a_slow_part_of_a_large_job_is_given_up(counter, monkeypatch):
    monkeypatch.setattr(tiers, "SECONDS_TO_START", 1000)
    with tiers.part_of_job(1e-12):
        for _ in range(500):
            counter(np.zeros(1), 100_000, 1.0)
    assert counter.is_compiled


def test_a_faster_form_is_compiled_once_it_would_have_been_repaid(counter):
    assert [counter.repays(0.004) for _ in range(20)] == [False] * 14 + [True] * 6
    counter(np.zeros(1), 1, 1.0)
    assert kernel(counter.function).repays(0)


def test_an_error_that_only_python_raises_is_not_the_answer(counter):
    assert counter(totals := np.zeros(1), 3, 0.0) == math.inf
    assert totals == 3


def test_large_arrays_compile_at_once(counter):
    counter(np.zeros(10**6), 1, 1.0)
    assert counter.is_compiled


def test_a_cached_kernel_is_not_interpreted(counter):
    with tiers.heavy_work():
        counter(np.zeros(1), 1, 1.0)
    again = kernel(counter.function)
    again(np.zeros(1), 1, 1.0)
    assert again.is_compiled


def test_options_that_numba_has_dropped_are_left_out(counter, monkeypatch):
    monkeypatch.setitem(steps._SAVINGS, "_dropped", True)
    assert counter(np.zeros(10**6), 1, 4.0) == 0.25


@pytest.mark.parametrize("disabled", ["0", "1"])
def test_a_first_question_compiles_nothing(tmp_path, monkeypatch, disabled):
    monkeypatch.delenv("QUEUESWEEP_COMPILE")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_DISABLE_JIT", disabled)
    result = in_a_process("solve", "geom", "p=0.5", "s=0.25", "K=4", "N=10,inf")
    assert "1.03901735e-05" in result.stdout
    assert "1.551908207" in result.stdout
    notices = [line.split()[0] for line in result.stderr.splitlines()]
    assert notices == ["NUMBA_DISABLE_JIT"] * int(disabled)
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_first_study_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.delenv("QUEUESWEEP_COMPILE")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    result = in_a_process("run", "buffer-sizing", "-o", str(tmp_path / "out.nc"))
    assert "1,029,600 ok" in result.stdout + result.stderr
    assert not list(tmp_path.rglob("*.nbc"))
