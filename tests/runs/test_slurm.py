"""Jobs are submitted only under `.ci/with-slurm`, never to a cluster that is merely there."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import xarray as xr

from checks import NEEDS_SLURM, assert_same_values, wait_until
from queuesweep.engine.machine import cores

AWKWARD = 'it\'s "$(touch owned)" `x` 100%j\n#SBATCH --hold.nc'


def submissions(output):
    return json.loads(Path(f"{output}.jobs/jobs.json").read_text())


def wait_for_jobs(output):
    jobs = ",".join(submissions(output)[-1].values())
    wait_until(
        lambda: not subprocess.check_output(["squeue", "--noheader", f"--jobs={jobs}"]).strip(), 240
    )


def test_a_dry_run_prints_the_scripts_and_touches_nothing(cli, study, folder):
    script = cli(
        "submit study.toml --shards 4 --partition short --account lab --time 1:00:00 --memory 2G "
        "--cores 8 --sbatch=--qos=high --dry-run"
    ).out
    for option in (
        "array=0-3",
        "partition=short",
        "account=lab",
        "time=1:00:00",
        "mem=2G",
        "cpus-per-task=8",
        "qos=high",
    ):
        assert f"#SBATCH --{option}\n" in script
    assert list(folder.iterdir()) == [folder / study]


@pytest.mark.skipif(os.name != "posix", reason="runs a shell script")
def test_names_stay_text_in_the_scripts(cli, study, expected):
    cli(["run", study, "-o", AWKWARD, "--shard", "0/2"])
    printed = cli(["submit", study, "-o", AWKWARD, "--account", "a\ntouch owned", "--dry-run"])
    assert "#SBATCH --array=1\n" in printed.out
    assert "--account" not in printed.out
    for script in printed.out.split("#!/bin/sh")[1:]:
        subprocess.run(
            ["sh", "-c", script], env=os.environ | {"SLURM_ARRAY_TASK_ID": "1"}, check=True
        )
    assert_same_values(xr.load_dataset(AWKWARD), expected)
    assert not Path("owned").exists()


def test_without_sbatch(cli, study, folder, monkeypatch):
    monkeypatch.setenv("PATH", str(folder))
    assert "sbatch was not found" in cli("submit study.toml", expect=1).err
    assert list(folder.iterdir()) == [folder / study]


@pytest.mark.parametrize("variable", ["SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC"])
def test_jobs_use_the_cores_that_they_were_given(monkeypatch, variable):
    monkeypatch.setattr("dask.system.CPU_COUNT", 64)
    monkeypatch.setenv(variable, "3")
    assert cores() == 3


@NEEDS_SLURM
def test_submit_runs_only_what_is_missing_and_merges(cli, study, expected):
    cli(["run", study, "-o", AWKWARD, "--shard", "1/3"])
    options = ["--partition=debug", "--time=5", "--memory=1G", "--sbatch=--comment=two words"]
    assert "(shards 0,2)" in cli(["submit", study, "-o", AWKWARD, *options]).out
    study.write_text("edited after submitting")
    wait_for_jobs(AWKWARD)
    assert_same_values(xr.load_dataset(AWKWARD), expected)
    assert sorted(log.name.split(".")[0] for log in Path(f"{AWKWARD}.jobs").glob("*.log")) == [
        "merge",
        "shard-0",
        "shard-2",
    ]
    assert not Path("owned").exists()


@NEEDS_SLURM
def test_submitting_again_after_a_cancellation(cli, study, expected):
    cli("submit study.toml --shards 2 --sbatch=--hold")
    first = submissions("study.nc")[0]
    assert f"shards job {first['shards']}" in cli("status study.nc").out
    assert "still queued" in cli("submit study.toml", expect=1).err
    subprocess.run(["scancel", *first.values()], check=True)
    wait_for_jobs("study.nc")
    cli("submit study.toml")
    wait_for_jobs("study.nc")
    assert len(submissions("study.nc")) == 2
    assert_same_values(xr.load_dataset("study.nc"), expected)
    assert "already complete" in cli("submit study.toml").out


@NEEDS_SLURM
def test_a_refused_job(cli, study):
    assert (
        "sbatch refused the shards job"
        in cli("submit study.toml --partition nowhere", expect=1).err
    )
    assert not Path("study.nc.run").exists()
