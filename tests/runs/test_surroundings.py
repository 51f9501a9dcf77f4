"""File systems, names and limits that are not the usual ones."""

import errno
import os
import pickle
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import xarray as xr

import queuesweep as qs
from checks import assert_same_values, wait_until
from queuesweep.engine import machine
from queuesweep.kernels.machinery import heartbeat
from queuesweep.storage import filesystems, locks

fcntl = pytest.importorskip("fcntl")
RUN = "run study.toml -o out.nc"
HOLDER = """import fcntl, socket, sys, time
from pathlib import Path
from queuesweep.kernels.machinery import heartbeat
from queuesweep.storage import locks
fcntl.flock, socket.gethostname, heartbeat.BEAT_SECONDS = lambda *_: None, lambda: "node7", 0.02
with locks.RunLock(Path("out.nc.run/result.lock"), "it").held() as lock:
    while True:
        lock.check()
        time.sleep(0.01)
"""


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, 524, None], ids=str)
def unshared_locks(request, monkeypatch):
    """flock fails, or with None it holds within a node alone."""

    def failing(*_):
        raise OSError(request.param, os.strerror(request.param))

    if request.param:
        monkeypatch.setattr(fcntl, "flock", failing)
        monkeypatch.setattr(os, "environ", dict(os.environ))
    return request.param


def test_a_run_moves_to_another_node_only_once_it_has_died(
    cli, unshared_locks, unfinished, expected, start, monkeypatch
):
    holder = start(sys.executable, "-c", HOLDER)
    wait_until((unfinished / "result.owner").exists)
    assert f"another run (process {holder.pid} on node7)" in cli(RUN, expect=1).err
    assert "another run" in cli(f"{RUN} --float32 --overwrite", expect=1).err
    assert "(running)" in cli("status out.nc").out

    holder.send_signal(signal.SIGSTOP)
    os.waitpid(holder.pid, os.WUNTRACED)
    os.utime(unfinished / "result.owner", (0, 2**32))  # its clock is far ahead
    monkeypatch.setattr(heartbeat, "TIMEOUT_SECONDS", 0.8)
    resumed = cli(RUN)
    assert ("has no locks" if unshared_locks else "may not share locks") in resumed.err
    assert "1,200 were already done" in resumed.out
    assert_same_values(qs.open_result("out.nc"), expected)
    assert not unfinished.exists()
    holder.send_signal(signal.SIGCONT)
    assert "lost its lock" in holder.communicate(timeout=60)[1]


@pytest.mark.parametrize("host", [socket.gethostname(), "node7"])
def test_the_markers_of_a_run_long_dead_block_nothing(cli, unshared_locks, unfinished, host):
    for name in ("result", "setup"):
        (unfinished / f"{name}.lock").write_text(f"999999999\n{host}\n")
        (unfinished / f"{name}.owner").write_text(f"process 999999999 on {host}")
        if host == "node7":
            os.utime(unfinished / f"{name}.owner", (0, 0))
    assert "(not running)" in cli("status out.nc").out
    assert "waiting" not in cli(f"{RUN} --zlib --overwrite").err


def left_by_another_node(folder, age):
    (folder / "result.lock").touch()
    (owner := folder / "result.owner").write_text("process 1 on node7")
    os.utime(owner, (0, owner.stat().st_mtime - age))


@pytest.mark.parametrize("skew", [20, 3600, -3600])
def test_ages_are_by_the_clock_of_the_file_system(cli, unfinished, monkeypatch, skew):
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + skew)
    monkeypatch.setattr(filesystems, "filesystem_type", lambda _: "nfs4")
    for age, state in ((0, "(running)"), (20, "(not running)")):
        left_by_another_node(unfinished, age)
        assert state in cli("status out.nc").out
    assert "waiting" not in cli(RUN).err


@pytest.mark.parametrize(("kind", "age", "skew"), [("nfs4", 0, 20), ("lustre", 20, 0)])
def test_a_clock_that_is_ahead_evicts_no_run(cli, unfinished, monkeypatch, kind, age, skew):
    """Lustre dates a file by the clock of the node that writes, so a fresh beat may look old."""
    now, sleep = time.time, time.sleep
    monkeypatch.setattr(time, "time", lambda: now() + skew)
    monkeypatch.setattr(filesystems, "filesystem_type", lambda _: kind)
    monkeypatch.setattr(locks, "_RETRY_SECONDS", 0)
    left_by_another_node(unfinished, age)
    monkeypatch.setattr(time, "sleep", lambda s: sleep(s) or left_by_another_node(unfinished, age))
    assert "another run (process 1 on node7)" in cli(RUN, expect=1).err


def test_a_lock_that_a_full_disk_left_empty_is_no_running_process(cli, unfinished, monkeypatch):
    monkeypatch.setattr(locks, "_RETRY_SECONDS", 0)
    (unfinished / "result.owner").touch()
    assert "(not running)" in cli("status out.nc").out


@pytest.mark.parametrize("answer", [None, errno.ENOTSUP, errno.EIO])
def test_macos_is_asked_to_empty_the_cache_of_the_drive(cli, study, monkeypatch, answer):
    asked, plain = set(), set()

    def full_sync(descriptor, command):
        assert command == 51
        asked.add(os.fstat(descriptor).st_ino)
        if answer:
            raise OSError(answer, os.strerror(answer))

    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", full_sync)
    monkeypatch.setattr(os, "fsync", lambda descriptor: plain.add(os.fstat(descriptor).st_ino))
    cli(RUN, expect=int(answer == errno.EIO))
    assert plain == (asked if answer == errno.ENOTSUP else set())
    assert answer == errno.EIO or Path("out.nc").stat().st_ino in asked


def test_a_result_that_another_process_has_locked_opens(cli, study, expected):
    cli(RUN)
    with Path("out.nc").open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert "already complete" in cli(RUN).out
        assert_same_values(qs.open_result("out.nc"), expected)
        file.truncate(2000)
        assert "is locked by another process" in cli(RUN, expect=1).err
    assert "is damaged" in cli("status out.nc", expect=2).err


def test_the_folder_is_cleared_where_a_held_lock_cannot_be_removed(cli, study, folder, monkeypatch):
    unlink = Path.unlink

    def as_on_windows(path, **options):
        if path.suffix == ".lock" and locks.is_locked(path):
            raise PermissionError(errno.EACCES, "it is being used by another process")
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", as_on_windows)
    for command in (RUN, f"{RUN} --overwrite --shard 0/1", "merge out.nc"):
        cli(command)
        assert Path("out.nc.run").exists() == ("shard" in command)


@pytest.mark.parametrize("options", [[], ["--zlib"]])
@pytest.mark.parametrize(
    "name", ["a\\b.nc", " a.nc", "caf\udce9.nc", "~", "a#mode=zarr,file", "d\\e/a.nc"]
)
def test_any_name_will_do(cli, study, expected, name, options, capsys):
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")
    Path(name).parent.mkdir(exist_ok=True)
    cli(["run", study, "-o", name, "--shard", "0/1", *options])
    cli(["merge", name])
    assert "already complete" in cli(["run", name, "-o", name, *options]).out
    assert_same_values(qs.open_result(name), expected)
    assert {*Path().rglob("*")} - {Path(name).parent} == {study, Path(name)}


def test_an_opened_run_keeps_its_blocks_wherever_they_go(cli, unfinished, expected, monkeypatch):
    part, done = qs.open_result("out.nc"), dict(p=slice(5))
    with monkeypatch.context() as patch:
        patch.chdir(unfinished)
        assert_same_values(part.isel(done), expected.isel(done))
    cli(RUN)
    assert_same_values(part.isel(done), expected.isel(done))
    for change in (lambda: cli(f"{RUN} --overwrite --zlib"), Path("out.nc").unlink):
        change()
        with pytest.raises(qs.RunError, match="removed or replaced"):
            part.compute()


def test_many_threads_read_an_opened_run_that_has_since_ended(cli, unfinished, expected):
    part, done = qs.open_result("out.nc"), dict(p=slice(5))
    cli(RUN)
    for _ in range(20):
        assert_same_values(part.isel(done).compute(num_workers=5), expected.isel(done))


@pytest.mark.parametrize("name", ["out.nc", "not\\for-netcdf.nc"])
def test_threads_open_read_and_write_results_at_once(name):
    study = qs.Study("geom", p=0.05, s=0.1, K=1, N=range(1, 11))
    study.run(name)

    def work(turn):
        if turn % 10 == 0:
            study.run(f"{turn}.nc", reuse=name)
        with qs.open_result(name) as result:
            return result.load()

    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(work, range(60)))
    expected = study.solve()
    for result in results:
        assert_same_values(result, expected)


@pytest.mark.parametrize("name", ["out.nc", "not\\for-netcdf.nc"])
def test_an_opened_result_can_be_sent_to_a_worker(cli, study, expected, name):
    cli(["run", study, "-o", name])
    with qs.open_result(name) as result, pickle.loads(pickle.dumps(result.chunk())) as sent:
        assert_same_values(sent.compute(), expected)


@pytest.mark.parametrize(
    ("mounted", "own", "files"),
    [
        ("cgroup2 cgroup2 rw", "0:", ("memory.max", "memory.current", "inactive_file")),
        (
            "cgroup cgroup rw,memory",
            "4:memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_the_memory_limit_of_a_slurm_job_is_seen_from_its_step(
    folder, monkeypatch, mounted, own, files
):
    job = folder / "slurm/job_7"
    (job / "step_batch/task_0").mkdir(parents=True)
    (job / "step_batch" / files[0]).write_text("max\n")
    (job / files[0]).write_text("300000000\n")
    (job / files[1]).write_text("250000000\n")
    (job / "memory.stat").write_text(f"anon 5\n{files[2]} 100000000\n")
    Path("groups").write_text(f"1:cpu:/\n{own}:/slurm/job_7/step_batch/task_0\n")
    Path("mounts").write_text(f"36 32 0:33 / {folder} rw,relatime - {mounted}\n")
    monkeypatch.setattr(machine, "_OWN_GROUPS", Path("groups"))
    monkeypatch.setattr(machine, "_MOUNTS", Path("mounts"))
    study = qs.Study("geom", p=0.5, s=0.25, K=4, N=range(1, 6 * 10**6))
    with pytest.raises(qs.InputError, match="150 MB is available"):
        study.solve()
    with pytest.raises(qs.InputError, match="smaller --block-size"):
        study.run("out.nc", block_size=10**7)
    assert isinstance(study.sweep(), xr.Dataset)
