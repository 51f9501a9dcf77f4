"""A real scheduler and real workers, each in its own process, on loopback."""

import json
import socket
import subprocess
import sys
from pathlib import Path

import distributed
import pytest
import xarray as xr

import queuesweep as qs
from checks import assert_same_values, wait_until
from queuesweep.runs import cluster

DASK = (sys.executable, "-m", "dask")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
QUIET = dict(stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


class Cluster:
    def __init__(self, start):
        self.start, self.workers, note = start, [], Path("scheduler.json")
        self.scheduler = start(
            *DASK, "scheduler", *LOOPBACK, "--port", "0", "--scheduler-file", note, **QUIET
        )
        wait_until(lambda: note.exists() and note.read_text().strip().endswith("}"))
        self.address = json.loads(note.read_text())["address"]

    def add_workers(self, count, *options):
        # In a folder of their own, where the output's relative path leads nowhere.
        Path("elsewhere").mkdir(exist_ok=True)
        command = (
            *DASK,
            "worker",
            self.address,
            *LOOPBACK,
            "--nthreads",
            "1",
            "--no-nanny",
            *options,
        )
        self.workers += [self.start(*command, cwd="elsewhere", **QUIET) for _ in range(count)]
        with distributed.Client(self.address) as client:
            client.wait_for_workers(len(self.workers), timeout=120)


@pytest.fixture
def workers(start):
    return Cluster(start)


def test_an_active_client_does_the_work(workers, study, expected):
    workers.add_workers(1)
    with distributed.Client(workers.address) as client:

        def tasks_done():
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        assert_same_values(qs.Study.load(study).solve(block_size=1000), expected)
        before = tasks_done()
        assert before >= 5
        qs.Study.load(study).run("out.nc", block_size=240)
        assert tasks_done() >= before + 19
        assert qs.find("geom", "N", at_most={"blocking": 1e-9}, p=0.5, s=0.25, K=4).N == 18
    assert_same_values(xr.load_dataset("out.nc"), expected)
    assert not list(Path("elsewhere").iterdir())


def test_a_worker_dies_and_nothing_is_lost(workers, slow_study, start_run):
    workers.add_workers(2)
    run = start_run("--scheduler", workers.address)
    workers.workers[0].kill()
    assert run.poll() is None
    assert run.wait(200) == 0
    assert_same_values(xr.load_dataset("out.nc"), slow_study)


def test_the_scheduler_dies_and_the_run_resumes_without_it(workers, slow_study, start_run, cli):
    workers.add_workers(1)
    run = start_run("--scheduler", workers.address)
    workers.scheduler.kill()
    message = run.communicate(timeout=200)[1]
    assert run.returncode == 1
    assert "the Dask scheduler went away" in message
    assert "Traceback" not in message
    assert "Resuming" in cli("run slow.toml -o out.nc").err
    assert_same_values(xr.load_dataset("out.nc"), slow_study)


def test_workers_of_another_version_are_found_before_starting(workers, cli, study):
    workers.add_workers(1, "--preload", "import queuesweep; queuesweep.__version__ = '0.0.1'")
    message = cli(f"run study.toml -o out.nc --scheduler {workers.address}", expect=1).err
    assert f"every worker needs queuesweep {qs.__version__}" in message
    assert ": 0.0.1" in message
    assert not Path("out.nc.run").exists()


def test_an_unreachable_scheduler(cli, study, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert (
            f"cannot reach a Dask scheduler at {address}"
            in cli(f"run study.toml --scheduler {address}", expect=1).err
        )
    assert (
        "must be an address"
        in cli("run study.toml --scheduler nonsense://127.0.0.1:x", expect=2).err
    )
    assert not Path("study.nc.run").exists()
