"""Where the cache is kept, and that nothing is loaded which another user could have written."""

import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from queuesweep.kernels.machinery.jit import cache, kernel

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")
AS_ROOT = pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="changes owners")
STRANGER = 54321


@pytest.fixture(autouse=True)
def places(folder, monkeypatch):
    monkeypatch.setenv("QUEUESWEEP_COMPILE", "always")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder / "chosen"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder / "home"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder / "chosen"))
    yield
    monkeypatch.undo()
    numba.config.reload_config()
    cache.folders.cache_clear()


@pytest.fixture
def compiles(caplog):
    """Whether a kernel has to be compiled, as a new process would find."""

    def ask():
        cache.folders.cache_clear()
        caplog.clear()
        assert kernel(lambda value: 2 * value)(5) == 10
        return "Compiling" in caplog.text

    return ask


def give_away(path):
    os.chown(path, STRANGER, STRANGER, follow_symlinks=False)


def link(path):
    path.symlink_to(path.rename(Path("moved").absolute()))


def pipe(path):
    path.unlink()
    os.mkfifo(path)


EXPOSURES = {
    "file for the group": lambda file: file.chmod(0o664),
    "file for all": lambda file: file.chmod(0o646),
    "linked file": link,
    "pipe": pipe,
    "folder for the group": lambda file: file.parent.chmod(0o775),
    "sticky folder": lambda file: file.parent.chmod(0o1777),
    "outer folder": lambda file: file.parents[1].chmod(0o777),
}
GIFTS = {
    "another's file": give_away,
    "another's folder": lambda file: give_away(file.parent),
    "another's link": lambda file: link(file.parent) or give_away(file.parent),
}


@pytest.mark.parametrize(
    "exposure", [*EXPOSURES, *(pytest.param(name, marks=AS_ROOT) for name in GIFTS)]
)
def test_what_another_could_have_written_is_compiled_again_but_only_once(compiles, exposure):
    assert compiles()
    (EXPOSURES | GIFTS)[exposure](*Path("chosen").rglob("*.nbc"))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("exposure", ["file for all", "linked file", "sticky folder"])
def test_a_change_at_the_last_moment_is_seen(compiles, monkeypatch, exposure):
    assert compiles()
    pending, real_open = list(Path("chosen").rglob("*.nbc")), os.open

    def changing_first(path, *rest, **options):
        if pending and cache.folders.cache_info().currsize:
            EXPOSURES[exposure](pending.pop())
        return real_open(path, *rest, **options)

    monkeypatch.setattr(os, "open", changing_first)
    assert compiles()


@pytest.mark.parametrize("umask", [0o002, 0o000])
def test_a_lax_umask_loses_nothing_and_exposes_nothing(compiles, umask):
    before = os.umask(umask)
    try:
        assert [compiles(), compiles()] == [True, False]
    finally:
        os.umask(before)
    assert [path.stat().st_mode & 0o777 for path in sorted(Path("chosen").rglob("*"))] == [
        0o755,
        0o755,
        0o644,
    ]


def test_a_private_folder_is_made_beside_shared_ones(compiles):
    for shared in (Path("chosen/queuesweep"), Path("home/queuesweep")):
        shared.mkdir(parents=True)
        shared.chmod(0o775)
    assert [compiles(), compiles()] == [True, False]
    assert {path.parts[1] for path in Path().rglob("*.nbc")} == {f"queuesweep-{os.geteuid()}"}


@AS_ROOT
def test_the_cache_of_root_serves_other_users(compiles, monkeypatch):
    assert compiles()
    monkeypatch.setattr(os, "geteuid", lambda: STRANGER)
    assert not compiles()


def test_time_lost_is_not_counted_through_a_link():
    cache.folders.cache_clear()
    Path("notes").write_text("mine")
    (cache.folders().writable / "kernel.spent").symlink_to(Path("notes").absolute())
    cache.seconds_lost("kernel", 1.0)
    assert Path("notes").read_text() == "mine"


WANDERING = """
import os, numba, queuesweep
os.chdir("elsewhere")
from queuesweep.kernels.machinery.jit import cache
print(cache.folders().writable.parents[1], flush=True)
os.system("echo $NUMBA_CACHE_DIR")
"""


def test_a_relative_cache_stays_put_for_the_process_and_its_children(folder, monkeypatch):
    Path("elsewhere").mkdir()
    monkeypatch.setenv("NUMBA_CACHE_DIR", "near")
    printed = subprocess.check_output([sys.executable, "-c", WANDERING], text=True)
    assert printed.splitlines() == [str(folder / "near")] * 2
