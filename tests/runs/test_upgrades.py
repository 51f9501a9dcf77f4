"""What other versions left."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import queuesweep as qs
from checks import assert_same_values
from queuesweep.kernels.fingerprint import source_hash
from queuesweep.models import corrections
from queuesweep.storage import workspace

FIXTURES = Path(__file__).parents[1] / "fixtures"
RUN = "run study.toml -o out.nc"


@pytest.fixture(params=["format-1", "format-2"])
def stored(request, folder):
    """What the fixtures' study gives today. Its files are in the working folder."""
    shutil.copytree(FIXTURES / request.param, folder, dirs_exist_ok=True)
    return qs.Study.load("finished.nc").solve()


def assert_agrees(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=1e-10, atol=0)


def test_a_result_opens_reruns_and_can_be_reused(cli, stored):
    assert_agrees(qs.open_result("finished.nc"), stored)
    assert "already complete" in cli("run finished.nc -o finished.nc").out
    assert "24 were reused" in cli("run finished.nc -o again.nc --reuse finished.nc").out


@pytest.mark.parametrize(
    ("name", "done"), [("in-place.nc", 8), ("sharded.nc", 12), ("zlib.nc", 12)]
)
def test_an_unfinished_run_opens_and_resumes(cli, stored, name, done):
    part = qs.open_result(name).load()
    assert (part.status == 0).sum() == done
    assert_agrees(part.blocking, stored.blocking.where(part.status == 0))
    assert f"{done} of 24 points" in cli(f"status {name}").out
    partial = Path(f"{name}.run/result.partial")
    inode = partial.stat().st_ino if partial.exists() else None
    study = qs.Study.load("finished.nc")
    if name == "sharded.nc":
        assert study.run(name, shard=(1, 2)).computed == 24 - done
        cli(f"merge {name}")
    else:
        assert study.run(name, zlib=name == "zlib.nc").computed == 24 - done
    assert inode in (None, Path(name).stat().st_ino)

    study.run("fresh.nc", zlib=name == "zlib.nc")
    found, fresh = xr.load_dataset(name), xr.load_dataset("fresh.nc")
    assert_agrees(found, fresh)
    assert all(version in found.versions for version in (part.versions, fresh.versions))
    assert found.attrs == fresh.attrs | {"versions": found.versions}
    for variable in fresh.variables:
        np.testing.assert_equal(found[variable].attrs, fresh[variable].attrs)


def test_an_old_run_with_a_damaged_header_keeps_its_blocks(stored):
    with Path("in-place.nc.run/result.partial").open("r+b") as file:
        file.write(bytes(200))
    assert qs.Study.load("finished.nc").run("in-place.nc").computed == 16
    assert_agrees(xr.load_dataset("in-place.nc"), stored)


def test_both_versions_are_recorded(cli, unfinished, expected, monkeypatch):
    monkeypatch.setattr(workspace, "source_hash", lambda: "newer")
    assert "1,200 were already done" in cli(RUN).out
    result = xr.load_dataset("out.nc")
    assert_same_values(result, expected)
    assert result.versions == ", ".join(
        f"queuesweep {qs.__version__} (kernels {kernels})" for kernels in (source_hash(), "newer")
    )


def test_the_released_batch_logarithms_are_computed_again(cli, folder):
    shutil.copytree(FIXTURES / "format-1/corrected.nc.run", folder / "corrected.nc.run")
    study = qs.Study.load("corrected.nc.run")
    assert abs(qs.open_result("corrected.nc") - study.solve()).log10_blocking.max() > 1
    assert "since been corrected count as missing" in cli("status corrected.nc").out
    assert "4 were reused" in cli("run corrected.nc.run -o new.nc --reuse corrected.nc").out
    assert "6 points (4 were already done)" in cli("merge corrected.nc").out
    assert_agrees(xr.load_dataset("corrected.nc"), study.solve())
    assert_agrees(xr.load_dataset("new.nc"), study.solve())


@pytest.mark.parametrize(("model", "recomputed"), [("geom", 240), ("msn", 0)])
def test_only_corrected_blocks_are_computed_again(
    cli, study, expected, unfinished, model, recomputed
):
    wrong = float(expected.mean_delay.sel(p=0.1, s=0.1, K=1, N=7))
    cli("run study.toml -o earlier.nc")
    corrections.CORRECTIONS.append(
        corrections.Correction(
            "a delay", lambda record: record["model"] == model, lambda v: v["mean_delay"] == wrong
        )
    )
    try:
        assert qs.Study.load(study).run("out.nc").computed == 4560 - 1200 + recomputed
        notice = cli("run study.toml -o earlier.nc").err
        assert ("before the correction of a delay" in notice) == bool(recomputed)
        assert "correction" not in cli(RUN).err
    finally:
        corrections.CORRECTIONS.pop()
    assert_same_values(xr.load_dataset("out.nc"), expected)


@pytest.mark.parametrize(
    ("lam", "concerned"),
    [
        ([0, 1e-9, 1e9], False),
        ([1e-100, 1], True),
        ({"start": 1, "stop": 1e100, "num": 3, "log": True}, True),
    ],
)
def test_mmc_is_computed_again_only_at_extreme_rates(folder, lam, concerned):
    stated = json.dumps(lam).replace(":", "=")
    Path("rates.toml").write_text(f'model = "mmc"\n[parameters]\nlam = {stated}\nmu = 1\nK = 2\n')
    record = qs.Study.load("rates.toml")._plan.record
    assert bool(corrections.corrections_since(4, record)) == concerned


@pytest.mark.parametrize(("quantile", "concerned"), [([0, 0.5], True), (0.99, False)])
def test_a_quantile_of_0_is_computed_again(quantile, concerned):
    record = dict(model="geom", measures=["delay_quantile"], parameters={"quantile": quantile})
    assert bool(corrections.corrections_since(5, record)) == concerned


@pytest.mark.parametrize(
    ("given", "summaries"),
    [
        (dict(quantile=0.9), []),
        (dict(quantile=[9e-8, 0.9]), ["wait_quantile of mmc at a small quantile"]),
        (dict(quantile=0.9, lam_profile=[0.3]), ["mmc with a profile, near saturation"]),
    ],
)
def test_the_digits_of_mmc_are_computed_again_where_they_were_lost(given, summaries):
    measures = ["mean_number", "wait_quantile"]
    study = qs.Study("mmc", lam=[0.5, 3.3333333], mu=1, K=1, **given, measures=measures)
    found = corrections.corrections_since(6, study._plan.record)
    assert [correction.summary for correction in found] == summaries
    stored = {name: array.values for name, array in study.solve().items()}
    for correction in found:
        suspects = correction.suspects(stored)
        assert suspects[1].all() and not suspects.all()


@qs.chain
def geom(n, phase, lam):
    """A chain with the name of a built-in model."""
    yield n + 1, phase, lam
    yield max(n - 1, 0), phase, 1.0


LOSS, DELAY = {"blocking": 1e-3}, {"mean_delay": 4.8}
POOL = dict(arrivals=[0, 0.35, 0.18, 0.47], s=0.2, K=6)
RUSH = dict(lam=qs.Schedule([1, 2], 1), mu=1)


@pytest.mark.parametrize(
    ("model", "given", "corrected"),
    [
        ("pool", dict(POOL, N=5, measures="var_number"), ["var_number"]),
        ("pool", dict(POOL, N=5), []),
        (geom, dict(lam=0.5, N=5, measures="var_number"), ["var_number"]),
        ("mmc", dict(RUSH, K=3, measures="var_number"), ["var_number"]),
        ("mmc", dict(lam=1, mu=1, K=3, measures="var_number"), []),
        ("pool", dict(POOL, find=dict(parameter="N", at_most=DELAY)), ["find"]),
        ("pool", dict(POOL, find=dict(parameter="N", at_most=LOSS)), []),
        (geom, dict(lam=0.5, find=dict(parameter="N", at_most={"lost": 0.1})), ["find"]),
        ("mmc", dict(lam=1, mu=1, find=dict(parameter="K", at_most={"mean_wait": 1})), []),
    ],
)
def test_variances_and_searches_are_computed_again_where_they_could_be_wrong(
    model, given, corrected
):
    found = corrections.corrections_since(0, qs.Study(model, **given)._plan.record)
    assert [correction.summary.split()[0] for correction in found] == corrected


def test_only_a_variance_that_is_small_beside_its_mean_is_not_reused(folder):
    given = dict(arrivals=3, capacity=qs.Poisson([4, 70]), N=20, sync=True)
    study = qs.Study("link", **given, measures=["mean_number", "var_number"])
    study.run("old.nc")
    old = xr.load_dataset("old.nc").assign_attrs(corrections=6)
    old.var_number[1] = 1.0871e-27
    old.to_netcdf("old.nc")
    assert study.run("new.nc", reuse="old.nc").reused == 1
    assert_agrees(xr.load_dataset("new.nc").var_number, study.solve().var_number)
