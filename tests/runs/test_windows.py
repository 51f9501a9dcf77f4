"""The ways of Windows, which other systems imitate here."""

import contextlib
import errno
import os
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import psutil
import pytest

import queuesweep as qs
from checks import assert_same_values
from queuesweep.runs import running
from queuesweep.storage import files, filesystems, netcdf

RUN = "run study.toml -o out.nc"
ON_WINDOWS = sys.platform == "win32"


@pytest.fixture
def home(folder, monkeypatch):
    """A user's folder, with the temporary one in it, whose name netCDF4 cannot take."""

    dataset = netCDF4.Dataset

    class AsciiOnly(type):
        def __call__(cls, name, *rest, **options):
            if not str(name).isascii():
                raise PermissionError(errno.EACCES, "Permission denied")
            return dataset(name, *rest, **options)

        def __instancecheck__(cls, instance):
            return isinstance(instance, dataset)

    if not ON_WINDOWS:
        monkeypatch.setattr(netCDF4, "Dataset", AsciiOnly("Dataset", (), {}))
        monkeypatch.setattr(netcdf, "_NAME_ENCODING", "ascii")
    (temporary := folder / "Zoë 李" / "Temp").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    return temporary.parent


@pytest.fixture
def opened(monkeypatch):
    """Within it, `out.nc` is open, and so can be neither renamed nor replaced."""
    monkeypatch.setattr(files, "_RENAME_PAUSE_SECONDS", 0)

    def guarded(move):
        def moving(source, target):
            if Path(target).name == "out.nc":
                raise PermissionError(errno.EACCES, "Access is denied")
            return move(source, target)

        return moving

    @contextlib.contextmanager
    def opening():
        with Path("out.nc").open("rb"), monkeypatch.context() as patch:
            for name in () if ON_WINDOWS else ("rename", "replace"):
                patch.setattr(os, name, guarded(getattr(os, name)))
            yield

    return opening


@pytest.mark.parametrize("options", ["", "--zlib", "--shard 0/1"])
def test_letters_outside_ascii(cli, study, expected, home, monkeypatch, options):
    study = study.rename(home / study)
    monkeypatch.chdir(home)
    cli(f"run study.toml -o é.nc {options}")
    cli("merge é.nc")
    assert "4,560 were reused" in cli("run é.nc -o ü.nc --reuse é.nc").out
    assert cli("export ü.nc").out.count("\n") == 4561
    with qs.open_result("ü.nc") as result:
        assert_same_values(result, expected)
    cli("run é.nc -o ü.nc --overwrite")
    assert {path.name for path in home.rglob("*")} == {"Temp", study.name, "é.nc", "ü.nc"}


def test_a_damaged_result_is_not_kept_open(cli, study, home):
    cli(["run", study, "-o", path := home / "out.nc"])
    os.truncate(path, 2000)
    assert "is damaged" in cli(["status", path], expect=2).err
    if psutil.LINUX:
        assert str(path) not in Path("/proc/self/maps").read_text()
    cli(["run", study, "-o", path, "--overwrite"])


def test_an_open_result_is_refused_before_any_work(cli, study, opened, stopping_after):
    Path("out.nc").write_text("old")
    with opened():
        with stopping_after(0):
            assert "close it" in cli(f"{RUN} --overwrite", expect=1).err
        assert not Path("out.nc.run").exists()
        cli(f"{RUN} --overwrite --shard 0/1")
        assert "cannot replace out.nc" in cli("merge out.nc", expect=1).err
    assert Path("out.nc").read_text() == "old"
    cli("merge out.nc")


@pytest.mark.parametrize("options", ["", "--zlib"])
def test_a_result_that_is_opened_meanwhile_costs_no_work(
    cli, study, expected, opened, monkeypatch, options
):
    Path("out.nc").write_text("old")
    with contextlib.ExitStack() as stack, monkeypatch.context() as patch:
        compute = running.compute_block
        patch.setattr(
            running, "compute_block", lambda *a: stack.enter_context(opened()) or compute(*a)
        )
        message = cli(f"{RUN} --overwrite --workers 1 {options}", expect=1).err
    assert "close it" in message
    assert "Finished blocks are kept" in message
    assert qs.Study.load(study).run("out.nc", zlib=bool(options)).computed == 0
    with qs.open_result("out.nc") as result:
        assert_same_values(result, expected)


def test_a_file_is_sparse_before_it_is_lengthened(folder, monkeypatch):
    lengths = []

    def noting(file):
        lengths.append((Path(file.name).name, os.fstat(file.fileno()).st_size))

    for module in (filesystems, netcdf):
        monkeypatch.setattr(module, "allow_holes", noting)
    qs.Study("msn", p=np.linspace(0, 1, 1000), s=0.4, N=range(1, 101)).run("out.nc")
    # HDF5 empties the file as it creates it, which makes it dense again.
    name, length = lengths[-2]
    assert name == "result.skeleton"
    assert 0 < length < 10_000
