"""The cache answers only for the code at hand, is filled once, and is never fatal."""

import errno
import itertools
import os
import socket
import subprocess
import sys
import threading
import time
import types
from collections import namedtuple
from pathlib import Path

import numba
import numpy as np
import pytest

from checks import wait_until
from queuesweep.kernels.machinery import heartbeat
from queuesweep.kernels.machinery.jit import cache, inline, kernel, ownership, steps


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("QUEUESWEEP_COMPILE", "always")
    monkeypatch.setattr(cache, "folders", lambda: cache.Folders([tmp_path], tmp_path))
    cache.say_once.cache_clear()
    return tmp_path


def scaling(factor):
    """A kernel as a new process would have it."""
    step = inline(lambda value: factor * value)
    return kernel(lambda value: step(value))


def said(caplog, words):
    return sum(words in message for message in caplog.messages)


def test_each_closure_and_signature_is_compiled_once(caplog):
    for _ in range(2):
        assert [scaling(2)(5), scaling(3)(5), scaling(3)(0.5)] == [10, 15, 1.5]
    assert said(caplog, "Compiling") == len(caplog.messages) == 3


SOURCE = """
LIMIT, TABLE, UNUSED = 1.0, np.ones(2), 1
Pair = namedtuple("Pair", "a b")
step = inline(lambda x, bias=0: Pair(x * LIMIT + bias, TABLE[0]).a)
entry = kernel(lambda x: step(x) + 7 + other.SHIFT)
"""


def digest(source, shift=0):
    other = types.ModuleType("queuesweep.kernels.other")
    other.SHIFT = shift
    names = dict(np=np, namedtuple=namedtuple, inline=inline, kernel=kernel, other=other)
    exec(source, names := names | {"__name__": "queuesweep.kernels.made_up"})
    return names["entry"].digest


@pytest.mark.parametrize(
    "edit",
    [("1.0", "2.0"), ("ones", "zeros"), ("a b", "b a"), ("x *", "x /"), ("=0", "=1"), ("7", "8")],
)
def test_the_key_follows_all_that_a_kernel_reaches(edit):
    assert digest(SOURCE.replace(*edit)) != digest(SOURCE)


def test_the_key_follows_modules_but_not_what_is_unused():
    assert digest(SOURCE, shift=1) != digest(SOURCE)
    assert digest("\n\n" + SOURCE.replace("(2), 1", "(2), 2")) == digest(SOURCE)


def test_the_key_follows_the_fields_of_arguments():
    one, other = (numba.typeof(namedtuple("Pair", fields)(1, 2)) for fields in ("a b", "b a"))
    assert steps.described_type(one) != steps.described_type(other)


@pytest.mark.parametrize("damage", ["empty", "truncated", "flipped", "foreign"])
def test_a_damaged_file_is_replaced(folder, caplog, damage):
    scaling(3)(1)
    (foreign,) = folder.iterdir()
    scaling(2)(1)
    (path,) = set(folder.iterdir()) - {foreign}
    whole = path.read_bytes()
    flipped = whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]
    contents = dict(empty=b"", truncated=whole[:999], flipped=flipped, foreign=foreign.read_bytes())
    path.write_bytes(contents[damage])
    caplog.clear()
    assert scaling(2)(5) == scaling(2)(5) == 10
    assert said(caplog, "damaged") == said(caplog, "Compiling") == 1


def test_a_full_disk_is_said_once_and_leaves_nothing(folder, caplog, monkeypatch):
    def fail(path, _mode):
        path.touch()
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(ownership, "open_private", fail)
    assert [scaling(2)(5), scaling(3)(5)] == [10, 15]
    assert said(caplog, os.strerror(errno.ENOSPC)) == 1
    assert not list(folder.iterdir())


def test_a_read_only_cache_is_still_read(folder, caplog, monkeypatch):
    scaling(2)(5)
    monkeypatch.setattr(cache, "folders", lambda: cache.Folders([folder], None))
    assert [scaling(2)(5), scaling(3)(5), scaling(4)(5)] == [10, 15, 20]
    assert (said(caplog, "Compiling"), said(caplog, "no writable cache")) == (3, 1)


@pytest.mark.parametrize("name", ["_reduce", "_rebuild"])
def test_a_private_name_that_has_moved_costs_only_the_cache(monkeypatch, caplog, name):
    monkeypatch.delattr(numba.core.compiler.CompileResult, name)
    assert scaling(2)(5) == scaling(2)(5) == 10
    assert said(caplog, name) == 1


def race(path, make, count=40):
    """Returns how many of these contenders made the file."""
    makers = []

    def contend():
        with cache.turn_to_make(path, lambda: None):
            if not path.exists():
                makers.append(1)
                make()

    threads = [threading.Thread(target=contend) for _ in range(count)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return len(makers)


@pytest.fixture
def quick_heartbeat(monkeypatch):
    monkeypatch.setattr(heartbeat, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(heartbeat, "TIMEOUT_SECONDS", 0.7)


def make_slowly(path):
    threading.Event().wait(1.5)
    path.touch()


@pytest.mark.parametrize("left_behind", [None, b"", b"process 1 on another-node\ntoken"])
def test_one_of_many_makes_the_file_however_slowly(folder, quick_heartbeat, left_behind):
    path = folder / "code"
    if left_behind is not None:
        (folder / "code.owner").write_bytes(left_behind)
    assert race(path, lambda: make_slowly(path)) == 1
    assert list(folder.iterdir()) == [path]


def test_a_clock_that_is_ahead_evicts_no_maker(folder, monkeypatch, quick_heartbeat):
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 3600)
    assert race(folder / "code", lambda: make_slowly(folder / "code")) == 1


def test_a_death_during_a_takeover_blocks_nobody(folder, quick_heartbeat):
    for name in ("code.owner", "code.owner_takeover"):
        (folder / name).write_text("process 1 on another-node\ntoken")
    assert race(folder / "code", lambda: make_slowly(folder / "code")) == 1
    assert list(folder.iterdir()) == [folder / "code"]


def test_one_of_many_takes_over_however_slowly_files_are_removed(folder, monkeypatch):
    (folder / "code.owner").write_text(f"process 999999999 on {socket.gethostname()}\ntoken")
    unlink, delays = Path.unlink, itertools.cycle([0.05, 0.2])

    def slow_unlink(path, **options):
        time.sleep(next(delays))
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", slow_unlink)
    assert race(folder / "code", lambda: make_slowly(folder / "code")) == 1


@pytest.mark.parametrize("make_obstacle", [Path.mkdir, lambda path: path.symlink_to("nowhere")])
def test_a_lock_that_cannot_be_read_is_not_fatal(folder, quick_heartbeat, make_obstacle):
    make_obstacle(folder / "code.owner")
    assert race(folder / "code", (folder / "code").touch, count=1) == 1


def test_makers_that_keep_failing_stop_taking_turns(folder):
    busy, crowds = [], []

    def fail():
        busy.append(1)
        threading.Event().wait(0.5)
        crowds.append(len(busy))
        busy.pop()

    assert race(folder / "code", fail) == 40
    assert max(crowds) > 5


def test_a_killed_maker_on_this_machine_is_replaced_at_once(folder):
    script = (
        "import pathlib, runpy, sys\n"
        f"Lock = runpy.run_path({heartbeat.__file__!r})['HeartbeatLock']\n"
        "Lock(pathlib.Path('code.owner')).try_acquire()\n"
        "sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", script], cwd=folder, stdin=-1) as maker:
        wait_until(lambda: any(file.read_bytes() for file in folder.iterdir()))
        maker.kill()
    with cache.turn_to_make(folder / "code", lambda: pytest.fail("it waited")):
        assert (folder / "code.owner").read_text().startswith(f"process {os.getpid()} ")
