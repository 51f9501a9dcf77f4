"""`servers` on a million requests, on one thread

Each call is on a `Log` that has not been used before, so nothing is remembered from the last.
"""

import ctypes

import ciw
import numpy as np

import queuesweep as qs
from benchmarks.measuring import best_times, check_agreement, compiled, duration, ratio, table

_REQUESTS, _FOR_CIW, _DEADLINE = 10**6, 50_000, 0.05
_WAITS = {"measures": ["service_level", "mean_wait"], "deadline": _DEADLINE}


def _log(load, requests=_REQUESTS):
    return qs.draw_log(load, 1, cv=1, requests=requests)


def _unused(log):
    """The same log, without the checksum that its first use would have left in it."""
    twin = qs.Log.__new__(qs.Log)
    vars(twin).update(vars(log))
    return twin


def _solve(log, **given):
    return qs.solve("servers", log=_unused(log), **given)


def _against_c(name, loop, log, K, sampled, **given):
    """C is timed at the K that are `sampled`, which are spread evenly."""
    answers = np.empty((len(sampled), 2))
    arrays = [ctypes.c_void_p(values.ctypes.data) for values in (log.arrival, log.duration)]

    def in_c():
        for servers, row in zip(sampled, answers, strict=True):
            sizes = ctypes.c_int64(len(log)), ctypes.c_int64(servers)
            loop(*arrays, *sizes, ctypes.c_double(_DEADLINE), ctypes.c_void_p(row.ctypes.data))

    ours, theirs = best_times(lambda: _solve(log, K=K, **given), in_c, repeats=3)
    found = _solve(log, K=K, **given).sel(K=sampled)[given["measures"]].to_array().T
    error = check_agreement(name, found, answers[:, : found.shape[1]], 1e-9)
    theirs *= len(K) / len(sampled)
    return name, "C", duration(ours), duration(theirs), ratio(theirs / ours), error


def _against_ciw(log, K):
    def simulated():
        gaps = [*np.diff(log.arrival, prepend=0), np.inf]
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Sequential(gaps)],
            service_distributions=[ciw.dists.Sequential(log.duration.tolist())],
            number_of_servers=[K],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_customers(len(log))
        waits[:] = [record.waiting_time for record in simulation.get_all_records()]

    waits, name = [], f"the same, on {len(log):,} requests"
    (ours,) = best_times(lambda: _solve(log, K=K, **_WAITS))
    (theirs,) = best_times(simulated, repeats=1)
    error = check_agreement(name, _solve(log, K=K).mean_wait, np.mean(waits), 1e-9)
    return name, "Ciw", duration(ours), duration(theirs), ratio(theirs / ours), error


def main():
    library, light, heavy = compiled("servers"), _log(8), _log(500)
    losses, waits, few = library.loss_system, library.delay_system, list(range(1, 33))
    every, some = list(range(1, 1001)), list(range(25, 1001, 50))
    rows = [
        _against_c(
            "N = K = 1…1,000, load 500", losses, heavy, every, some, N="K", measures=["blocking"]
        ),
        _against_c("K = 1…32, load 8", waits, light, few, few, **_WAITS),
        _against_c("K = 520, load 500", waits, heavy, [520], [520], **_WAITS),
        _against_ciw(_log(500, _FOR_CIW), 520),
    ]
    table(("workload", "against", "queuesweep", "theirs", "speed-up", "difference"), rows)

    target, longer = {"service_level": 0.95}, _log(500, 10 * _REQUESTS)
    one, *others = best_times(
        lambda: _solve(heavy, K=520, **_WAITS),
        lambda: qs.find("servers", "K", at_least=target, log=_unused(heavy), **_WAITS),
        lambda: _solve(longer, K=520, **_WAITS),
        repeats=3,
    )
    names = "`find` K for 95% on time", "ten times the requests"
    rows = [(name, duration(t), ratio(t / one)) for name, t in zip(names, others, strict=True)]
    table(("at load 500", "time", "against one K"), rows)
