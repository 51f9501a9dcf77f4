"""What a user keeps in a run's folder, or links to from there, is never changed."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import queuesweep as qs
from checks import assert_same_values
from queuesweep.storage import workspace

pytestmark = pytest.mark.skipif(os.name != "posix", reason="makes links")
RUN = "run study.toml -o out.nc"
FOLDER = Path("out.nc.run")
LIKE_OURS = [
    *("setup.py", "setup.sh", "result.csv", "merged.nc", "shard-1.notes", "study.toml.bak"),
    *("shard-7.data", "shard-01.data", "shard-7.journal", "inputs.npz", ".notes.tmp"),
    *("lab.journal", "poetry.lock", "poetry.owner", "parking.permit", "data.verified"),
    "result.d/result.data",
]
NEEDED = [
    *("manifest.json", "result.partial", "result.skeleton", "result.layout", "shard-1.data"),
    *("shard-1.journal", "merged.partial", "setup.lock", "setup.owner", "result.lock"),
]


def plant(folder, names):
    """Returns the contents of each new file, by its path."""
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True, parents=True)
        (folder / name).write_text(f"my own {name}")
    return {folder / name: f"my own {name}" for name in names}


def contents(folder):
    return {path: path.read_text() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("is_link", [False, True])
def test_a_finished_run_clears_nothing_that_it_did_not_make(cli, study, is_link):
    cli(RUN)
    mine = plant(place := Path("project") if is_link else FOLDER, [*LIKE_OURS, *NEEDED])
    if is_link:
        FOLDER.symlink_to(place)
    for command in (RUN, "merge out.nc", "status out.nc"):
        assert "complete" in cli(command).out
        assert contents(place) == mine


@pytest.mark.parametrize("options", ["", "--zlib", "--shard 1/2"])
@pytest.mark.parametrize("is_link", [False, True])
def test_a_run_leaves_just_the_users_files(cli, study, expected, stopping_after, options, is_link):
    mine = plant(place := Path("scratch") if is_link else FOLDER, LIKE_OURS)
    if is_link:
        FOLDER.symlink_to(place)
    assert "no result or unfinished run" in cli("status out.nc", expect=2).err
    with stopping_after(1):
        cli(f"{RUN} --float32 --block-size 240", expect=1)
    assert "(not running)" in cli("status out.nc").out
    cli(f"{RUN} --overwrite {options}")
    if "shard" in options:
        cli(f"{RUN} --shard 0/2")
        cli("merge out.nc")
    assert contents(place) == mine
    assert FOLDER.is_symlink() == is_link
    assert "is complete" in cli("status out.nc").out
    assert_same_values(xr.load_dataset("out.nc"), expected)


@pytest.mark.parametrize("name", NEEDED)
def test_a_users_file_with_a_name_that_the_run_needs_is_refused(cli, study, name):
    mine = plant(FOLDER, [name])
    assert f"{name} was not made by" in cli(f"{RUN} --shard 1/2 --overwrite", expect=2).err
    assert contents(FOLDER) == mine


def test_a_users_arrays_are_not_taken_for_those_of_a_study(folder):
    study = qs.Study("msn", p=np.linspace(0, 1, 2000), s=0.4, N=5)
    FOLDER.mkdir()
    np.savez(FOLDER / "inputs.npz", p=[1])
    with pytest.raises(qs.InputError, match=r"inputs\.npz was not made by"):
        study.run("out.nc")
    (FOLDER / "inputs.npz").unlink()
    study.run("out.nc", shard=(0, 2))
    (FOLDER / "inputs.npz").write_text("damaged")
    study.run("out.nc")
    assert not FOLDER.exists()


@pytest.mark.parametrize("name", NEEDED)
def test_a_link_or_a_folder_in_a_run_is_refused(cli, study, name):
    cli(f"{RUN} --shard 0/2")
    mine, path = plant(Path("mine"), ["thesis"]), FOLDER / name
    original = path.rename("original") if path.exists() else None
    for target in ("../mine/thesis", "../mine/absent"):
        path.symlink_to(target)
        assert f"{name} is a link" in cli(f"{RUN} --shard 1/2", expect=2).err
        path.unlink()
    path.mkdir()
    assert f"{name} was not made by" in cli(f"{RUN} --shard 1/2", expect=2).err
    path.rmdir()
    assert contents(Path("mine")) == mine
    if original:
        original.rename(path)
    assert "2,280 were already done" in cli(RUN).out


@pytest.mark.parametrize("name", ["result.partial", "shard-1.data", "result.skeleton"])
@pytest.mark.parametrize("kind", ["hard", "late"])
def test_nothing_is_written_through_a_link_that_no_listing_shows(
    cli, study, monkeypatch, name, kind
):
    cli(f"{RUN} --shard 0/2")
    mine, path = plant(Path("mine"), ["thesis"]), FOLDER / name
    (FOLDER / "result.partial").unlink()
    if kind == "hard":
        path.hardlink_to("mine/thesis")
    else:
        path.symlink_to("../mine/thesis")
        monkeypatch.setattr(workspace, "check_names_free", lambda *_: None)
    if (name, kind) == ("result.skeleton", "hard"):  # which is always made anew
        cli(RUN)
    else:
        assert "would change another file" in cli(RUN, expect=1).err
    assert contents(Path("mine")) == mine


@pytest.mark.parametrize("make", [Path.touch, lambda path: path.symlink_to("nowhere")])
def test_something_else_in_place_of_the_folder_is_refused(cli, study, make):
    make(FOLDER)
    assert "is not a folder" in cli(RUN, expect=2).err
    assert sorted(Path().iterdir()) == [FOLDER, study]


def test_the_folder_can_be_a_link_to_another_file_system(cli, study, expected, monkeypatch):
    replace = Path.replace

    def within_a_folder(path, target):
        if path.parent.resolve() != target.parent.resolve():
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", within_a_folder)
    Path("scratch").mkdir()
    FOLDER.symlink_to("scratch")
    cli(RUN)
    assert_same_values(xr.load_dataset("out.nc"), expected)
    assert {path.name for path in Path().rglob("*")} == {
        "scratch",
        FOLDER.name,
        "out.nc",
        study.name,
    }


def test_what_a_killed_run_left_is_removed_even_without_its_manifest(cli, study):
    cli(f"{RUN} --shard 2/3")
    plant(FOLDER, [".manifest.json.0123abcd.tmp", "manifest.json", "result.skeleton"])
    cli(RUN)
    assert not FOLDER.exists()
