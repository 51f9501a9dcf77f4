"""Shards that write into the one result."""

import collections
import itertools
import math
import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import queuesweep as qs
from checks import assert_same_values
from queuesweep.engine.tiling import Tiling
from queuesweep.runs import merging
from queuesweep.storage import filesystems, workspace, writing
from queuesweep.storage.placement import BlockStrip, Placement

AXES = dict(p=np.linspace(0.05, 0.95, 1500), s=[0.1, 0.2, 0.3, 0.4], N=range(1, 101))
COUNTS_BYTES = pytest.mark.skipif(not psutil.LINUX, reason="reads the kernel's count of bytes")


def in_order(order, **axes):
    axes = AXES | axes
    return qs.Study("geom", {name: axes[name] for name in order}, K=2, measures=["blocking"])


@pytest.fixture
def sharded(folder):
    """The result of 5.4 MB of work, whose two shards have ended."""
    study = in_order("psN")
    for index in range(2):
        study.run("out.nc", shard=(index, 2))
    return study.solve()


def bytes_moved():
    counts = psutil.Process().io_counters()
    return counts.read_chars + counts.write_chars


@given(st.data(), st.lists(st.integers(1, 7), max_size=4), st.sampled_from([1, 8, 32, 128]))
def test_a_strip_owns_just_the_pages_that_hold_only_its_bytes(data, sides, page):
    sizes = dict(zip("abcd", sides, strict=False))
    tiling = Tiling(sizes, {dim: data.draw(st.integers(1, size)) for dim, size in sizes.items()})
    first = data.draw(st.integers(0, len(tiling) - 1))
    blocks = range(first, data.draw(st.integers(first + 1, len(tiling))))
    offset, width = data.draw(st.integers(0, 200)), data.draw(st.sampled_from([1, 8, 24]))
    strip = BlockStrip(Placement(tiling, {"v": width}, {"v": offset}), blocks, page)

    places = offset + np.arange(math.prod(sides) * width).reshape(*sides, width)
    of_block = {index: places[(*tiling[index].values(), ...)].ravel() for index in blocks}
    in_page = collections.Counter(np.concatenate(list(of_block.values())) // page)
    for index, expected in of_block.items():
        part, found, is_own = strip.parts(index)["v"], np.full_like(expected, -1), expected < 0
        for own, stretches in ((True, part.interior()), (False, part.edges())):
            for at, where in stretches:
                assert (found[where] == -1).all()
                found[where], is_own[where] = at + np.arange(where.stop - where.start), own
        assert found.tolist() == expected.tolist()
        assert is_own.tolist() == [in_page[at // page] == page for at in expected]


@pytest.mark.parametrize("order", ["".join(dims) for dims in itertools.permutations("psN")])
def test_no_two_shards_share_a_page(cli, monkeypatch, order):
    study, pages, write_at = in_order(order), [set(), set(), set()], writing.write_at

    def recording(file, offset, data):
        if Path(file.name).name == "result.partial":
            pages[index].update(range(offset // 4096, -(-(offset + len(data)) // 4096)))
        write_at(file, offset, data)

    monkeypatch.setattr(writing, "write_at", recording)
    for index in (2, 0, 1):
        study.run("out.nc", shard=(index, 3))
    assert all(pages)
    assert len(set.union(*pages)) == sum(map(len, pages))
    inode = Path("out.nc.run/result.partial").stat().st_ino
    cli("merge out.nc")
    assert Path("out.nc").stat().st_ino == inode
    assert_same_values(xr.load_dataset("out.nc"), study.solve())


@COUNTS_BYTES
@pytest.mark.parametrize(
    "study",
    [
        lambda: in_order("psN", p=np.linspace(0.05, 0.95, 6000)),
        lambda: in_order("Nps", p=np.linspace(0.05, 0.95, 6000)),
        lambda: qs.Study("geom", p=np.linspace(0, 1, 10**6), s=0.4, K=2, N=5),
    ],
    ids=["N last", "N first", "one long listed axis"],
)
def test_a_merge_moves_little(folder, study):
    study = study()
    for index in range(2):
        study.run("out.nc", shard=(index, 2))
    before = bytes_moved()
    merging.merge(Path("out.nc"))
    assert bytes_moved() - before < 0.05 * Path("out.nc").stat().st_size


@pytest.mark.parametrize(
    ("module", "name", "calls"),
    [(writing, "write_at", 3), (merging, "publish", 0), (workspace.Workspace, "clear", 0)],
)
def test_a_merge_can_be_interrupted(cli, sharded, folder, monkeypatch, module, name, calls):
    step, allowed = getattr(module, name), iter(range(calls))

    def interrupted(*arguments):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        step(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(module, name, interrupted)
        cli("merge out.nc", expect=1)
    assert "damaged" not in cli("status out.nc").out
    assert_same_values(qs.open_result("out.nc"), sharded)
    cli("merge out.nc")
    assert_same_values(xr.load_dataset("out.nc"), sharded)
    assert [path.name for path in folder.iterdir()] == ["out.nc"]


@pytest.mark.parametrize("name", ["result.partial", "shard-1.data"])
def test_a_change_after_the_shards_have_ended_is_found(cli, sharded, name):
    path = Path("out.nc.run", name)
    with path.open("r+b") as file:
        file.seek(path.stat().st_size // 2)
        file.write(b"altered")
    os.utime(path, (0, path.stat().st_mtime + 1))
    assert "damaged: shard" in cli("merge out.nc", expect=1).err
    assert 0 < in_order("psN").run("out.nc").computed < sharded.blocking.size / 10
    assert_same_values(xr.load_dataset("out.nc"), sharded)


def test_a_merge_mends_a_lost_layout(cli, sharded):
    Path("out.nc.run/result.layout").unlink()
    cli("merge out.nc")
    assert_same_values(xr.load_dataset("out.nc"), sharded)


def test_a_shard_finds_a_write_that_was_lost(folder, monkeypatch):
    write, calls = writing.write_block, itertools.count()
    with monkeypatch.context() as patch:
        patch.setattr(writing, "write_block", lambda *given: next(calls) == 3 or write(*given))
        with pytest.raises(qs.RunError, match="did not read back"):
            in_order("psN").run("out.nc", shard=(0, 1))
    in_order("psN").run("out.nc")
    assert_same_values(xr.load_dataset("out.nc"), in_order("psN").solve())


@pytest.mark.parametrize(("kind", "zlib"), [("fuse.s3fs", False), ("ext4", True)])
def test_shards_keep_to_their_own_files_where_they_must(cli, monkeypatch, kind, zlib):
    monkeypatch.setattr(filesystems, "filesystem_type", lambda _: kind)
    study = in_order("sNp", p=AXES["p"][:101])
    for index in range(2):
        study.run("out.nc", shard=(index, 2), zlib=zlib, block_size=7000)
    assert not Path("out.nc.run/result.partial").exists()
    stored = sum(path.stat().st_size for path in Path("out.nc.run").glob("*.data"))
    assert (stored < 9 * 40_400) == zlib
    assert_same_values(qs.open_result("out.nc"), study.solve())
    cli("merge out.nc")
    assert_same_values(xr.load_dataset("out.nc"), study.solve())


@pytest.mark.parametrize(
    ("kind", "options", "is_safe"),
    [
        *((kind, "rw", True) for kind in ("ext4", "apfs", "NTFS", "nfs4", "lustre", "gpfs")),
        *((kind, "rw", False) for kind in ("macfuse", "osxfuse", "fuse", "smbfs", "9p", "new", "")),
        ("NTFS", "rw,remote", False),
        (None, "", False),  # as for a UNC path, which is under no drive
    ],
)
def test_only_known_file_systems_take_several_writers(folder, monkeypatch, kind, options, is_safe):
    mount = SimpleNamespace(mountpoint=str(folder.resolve()), fstype=kind, opts=options)
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: [] if kind is None else [mount])
    in_order("psN", p=0.5).run("out.nc", shard=(0, 2))
    assert Path("out.nc.run/result.partial").exists() == is_safe


@pytest.mark.skipif(not psutil.LINUX, reason="concerns Linux's NFS client")
def test_shards_write_synchronously_on_nfs(folder, monkeypatch):
    import fcntl

    flags = []
    monkeypatch.setattr(filesystems, "filesystem_type", lambda _: "nfs4")
    monkeypatch.setattr(
        writing, "write_block", lambda f, *_: flags.append(fcntl.fcntl(f, fcntl.F_GETFL))
    )
    in_order("psN", p=0.5).run("out.nc", shard=(0, 1))
    assert flags
    assert all(found & os.O_DSYNC for found in flags)
