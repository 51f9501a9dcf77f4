"""Two threads against one"""

import functools

import dask
import numpy as np

import queuesweep as qs
from benchmarks import workloads
from benchmarks.measuring import best_times, duration, ratio, table


def _on(workers, call):
    with dask.config.set(scheduler="threads", num_workers=workers):
        return call()


def main():
    loads = np.linspace(0.05, 0.95, 2048)
    line = {"a": [0.7, 0.2, 0.1], "b": qs.Bernoulli(q=np.linspace(0, 0.4, 8192))}
    calls = {
        "`deep`": lambda: qs.solve("geom", **workloads.geom_grid(2048, 256, 200)),
        "`varying`": lambda: qs.solve(
            "varying", p=loads, s_k=qs.Binomial(4, np.linspace(0.1, 0.5, 1024)), N=200
        ),
        "`msn`": lambda: qs.solve("msn", p=loads, s=np.linspace(0.1, 0.6, 1024), N=200),
        "`batch`": lambda: qs.solve(
            "batch", a_k=qs.Binomial(4, np.linspace(0.05, 0.3, 256)), s=loads, N=200
        ),
        "`concentrator`": lambda: qs.solve(
            "concentrator", **workloads.concentrator_grid(65536, 200)
        ),
        "`tandem`": lambda: qs.solve("tandem", **workloads.tandem_grid(8192, 200)),
        "`tree` distributions": lambda: qs.solve(
            "tree", feeds={"a": "b"}, arrivals=line, measures="distribution", states=200
        ),
        "simulation": lambda: qs.simulate("geom", p=loads[::64], s=0.25, K=4, N=10),
    }
    times = {
        name: best_times(*(functools.partial(_on, workers, call) for workers in (1, 2)), repeats=25)
        for name, call in calls.items()
    }
    table(
        ("workload", "one", "two", "speed-up"),
        (
            (name, duration(one), duration(two), ratio(one / two))
            for name, (one, two) in times.items()
        ),
    )
