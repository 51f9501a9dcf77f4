"""Other measures, profiles and capacities, against the default call"""

import functools

import numpy as np

import queuesweep as qs
from benchmarks import chains, workloads
from benchmarks.measuring import best_times, check_agreement, duration, ratio, table
from queuesweep.kernels.solvers.banded.solving import long_run_means
from queuesweep.kernels.solvers.banded.tables import BandedChain

_CAPACITY, _PROFILE = 200, [1, 0.9, 0.8]


def _law(p, s, K, profile=(1,)):
    """By Grassmann, Taksar and Heyman's elimination, on the whole matrix."""
    matrices = [chains.geom(p * factor, s, K, _CAPACITY)[0].toarray() for factor in profile]
    moves = np.array([matrices[min(n, len(profile) - 1)][n] for n in range(_CAPACITY + 1)])
    for n in range(_CAPACITY, 0, -1):
        moves[:n, n] /= moves[n, :n].sum()
        moves[:n, :n] += np.outer(moves[:n, n], moves[n, :n])
    law = np.ones(_CAPACITY + 1)
    for n in range(1, _CAPACITY + 1):
        law[n] = law[:n] @ moves[:n, n]
    return law / law.sum()


def _difference(name, result, measure, profile):
    """At one point for each K. All are stable, so N = 200 stands for inf too."""
    found, expected, n = [], [], np.arange(_CAPACITY + 1)
    for K in result.K.values:
        point = result.sel(K=K).sel(p=min(0.2 * K, 0.9), s=0.3, method="nearest")
        law = _law(point.p.item(), point.s.item(), K, profile)
        exact = {
            "mean_number": law @ n,
            "p_empty": law[0],
            "var_number": law @ (n - law @ n) ** 2,
            "mean_waiting": law @ np.maximum(n - K, 0),
            "distribution": law,
        }
        found.append(point[measure].values)
        expected.append(exact[measure])
    return check_agreement(name, np.array(found), np.array(expected), 1e-10)


def _row(name, points, times, against, difference):
    ours, theirs = times
    return name, duration(ours / points), against, ratio(ours / theirs), difference


def _slotted():
    grid = workloads.geom_grid(2048, 64, _CAPACITY)
    usual = functools.partial(qs.solve, "geom", **grid)
    for name, change in (
        *((f"`{m}`", {"measures": m}) for m in ("p_empty", "var_number", "mean_waiting")),
        ("a `p_profile`", {"p_profile": _PROFILE}),
        ("N = inf", {"N": np.inf}),
    ):
        call = functools.partial(usual, **change)
        result, measure = call(), change.get("measures", "mean_number")
        difference = _difference(name, result, measure, change.get("p_profile", (1,)))
        times = best_times(call, usual)
        yield _row(name, result.status.size, times, "the default call", difference)

    grid = workloads.geom_grid(1024, 16, _CAPACITY)
    call = functools.partial(qs.solve, "geom", **grid, measures="distribution")
    shape, difference = call().distribution.shape, _difference("law", call(), "distribution", (1,))
    times = best_times(call, lambda: np.ones(shape))
    yield _row("`distribution`", np.prod(shape[:-1]), times, "filling its output", difference)


def _delays():
    """The tail, which takes no leaps, must cross 1% at the quantile."""
    queue = {"p": np.linspace(0.6, 0.95, 256), "s": 0.25, "K": 2}
    long, short = (
        functools.partial(qs.solve, "geom", **queue, N=N, measures="delay_quantile", quantile=0.99)
        for N in (2000, _CAPACITY)
    )
    found = long().delay_quantile[-1].item()
    near = found + np.arange(-2, 3)
    tail = qs.solve("geom", **queue | {"p": 0.95}, N=2000, measures="deadline_miss", deadline=near)
    difference = check_agreement("quantile", found, near[tail.deadline_miss <= 0.01][0], 0)
    name = "`delay_quantile` in overload, N = 2,000"
    yield _row(name, 256, best_times(long, short), "N = 200", difference)


def _delays_along_capacity():
    """Checked at one point for each K by `delay_distribution`, which follows a customer."""
    grid = workloads.geom_grid(32, 16, range(1, _CAPACITY + 1))
    usual = functools.partial(qs.solve, "geom", **grid)
    point = {"p": grid["p"][20], "s": grid["s"][4], "N": _CAPACITY}
    law = qs.solve("geom", **grid | point, measures="delay_distribution").delay_distribution
    covered = law.transpose("K", "delay").values.cumsum(axis=1)
    for measure, given, expected in (
        ("deadline_miss", {"deadline": 20}, 1 - covered[:, 20]),
        ("delay_quantile", {"quantile": 0.99}, (covered < 0.99).sum(axis=1)),
    ):
        call = functools.partial(usual, measures=measure, **given)
        result = call()
        difference = check_agreement(measure, result[measure].sel(point), expected, 1e-10)
        name, times = f"`{measure}`, N = 1…200", best_times(call, usual)
        yield _row(name, result.status.size, times, "the default call", difference)


def _wide_band():
    """The buffer is always full, so all that the link cannot serve is lost."""
    larger, smaller = (
        functools.partial(qs.solve, "link", arrivals=2500, capacity=512, sync=True, N=N)
        for N in (6144, 4000)
    )
    name = "`link`, 2,500 arrivals a slot, N = 6,144"
    difference = check_agreement(name, larger().blocking, 1 - 512 / 2500, 1e-10)
    yield _row(name, 1, best_times(larger, smaller), "N = 4,000", difference)


class _Line(BandedChain):
    """`tandem` with its large station first, tabulated by hand: the banded solver at its best."""

    phases, up, down, rewards, repeats_from = 4, 1, 1, 1, 1

    def __init__(self, lam, mu, alpha, beta):
        self.lam, self.mu, self.alpha, self.beta = lam, mu, alpha, beta

    def fill(self, table):
        weights, lam, mu = table.weights, self.lam[table.series], self.mu[table.series]
        for phase in range(4):
            weights[:, :, phase, 8 + phase] = lam[:, None]
            weights[:, :, phase, 12] = phase // 2 + phase % 2
        for phase in (0, 1):
            weights[:, 0 if table.first else 1 :, phase, phase + 2] = mu[:, None]
        weights[:, :, 2, 4 + 1] = self.alpha
        weights[:, :, 1, 4 + 0] = weights[:, :, 3, 4 + 2] = self.beta


def _tandem():
    """Whether `tandem`'s own elimination earns its lines."""
    for name, count, N in (("N = 200", 1024, [200]), ("N = 1…500", 64, range(1, 501))):
        grid = workloads.tandem_grid(count, N)
        lam, mu = (axis.ravel() for axis in np.meshgrid(grid["lam"], grid["mu"], indexing="ij"))
        chain = _Line(lam, mu, grid["alpha"], grid["beta"])
        general = functools.partial(long_run_means, chain, len(lam), np.array([N], float))
        own = functools.partial(qs.solve, "tandem", **grid)
        sums, result = general(), own()
        number = (sums.number + sums.rewards[0]).doubles()
        difference = check_agreement("tandem", number, result.mean_number, 1e-10)
        times = best_times(general, own, repeats=3)
        name = f"`tandem` by the banded solver, {name}"
        yield _row(name, number.size, times, "its own pass", difference)


def main():
    header = ("cost of", "per point", "against", "ratio", "difference")
    table(header, (*_slotted(), *_delays(), *_delays_along_capacity(), *_wide_band(), *_tandem()))
