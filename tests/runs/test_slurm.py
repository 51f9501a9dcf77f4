"""Jobs are submitted only under `.ci/with-slurm`, never to a cluster that is merely there."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
import xarray as xr

from checks import NEEDS_SLURM, assert_same_values, wait_until
from queuesweep.engine.machine import cores

ON_POSIX = pytest.mark.skipif(os.name != "posix", reason="runs a shell script")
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


@ON_POSIX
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


@pytest.fixture
def mock_slurm(folder, monkeypatch):
    """Gives sbatch or squeue an answer. Each call of sbatch leaves a line in `calls`."""

    def answer(command, out="", err=""):
        Path("bin", command).write_text(
            f'#!/bin/sh\necho "{command} $SBATCH_ARRAY_INX$SQUEUE_STATES" "$@" >> calls\n'
            f"echo '{out}'; echo '{err}' >&2; exit {int(bool(err))}\n"
        )
        Path("bin", command).chmod(0o755)

    Path("bin").mkdir()
    monkeypatch.setenv("PATH", str(folder / "bin"))
    answer("sbatch", "41;far")
    answer("squeue")
    return answer


def calls(command):
    return [line for line in Path("calls").read_text().splitlines() if line.startswith(command)]


@ON_POSIX
@pytest.mark.parametrize(
    "given", [("--array=0-3%2", "--dependency"), ("--arr=0,1-3%2", "--depend")]
)
def test_a_throttle_and_a_dependency_are_for_the_shards(cli, study, mock_slurm, given):
    cli(f"submit study.toml --sbatch={given[0]} --sbatch={given[1]}=afterok:7 --sbatch=--qos=a")
    shards, merge = calls("sbatch")
    assert all(part in shards for part in ("--array=0-3%2", "=afterok:7", "--qos=a"))
    assert all(part in merge for part in ("--dependency=afterany:41 --clusters=far", "--qos=a"))
    assert not any(part in merge for part in ("--arr", "afterok"))
    cli("run study.toml --shard 1/4")
    cli(f"submit study.toml --sbatch={given[0]}")
    assert "--array=0,2-3%2" in calls("sbatch")[2]
    assert "leaves out shard 3" in cli("submit study.toml --sbatch=--array=0-2", expect=2).err


@ON_POSIX
def test_nothing_is_submitted_twice(cli, study, mock_slurm, folder, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    mock_slurm("sbatch", err="sbatch: error: Socket timed out on send/recv operation")
    assert "got no answer" in cli("submit study.toml", expect=1).err
    mock_slurm("squeue", f"40 {folder}/study.nc.jobs/shards.sh")
    assert "job 40 for study.nc is still queued" in cli("submit study.toml", expect=1).err
    mock_slurm("squeue", "39 /another.sh")
    mock_slurm("sbatch", "41")
    cli("submit study.toml")
    mock_slurm("squeue", err="slurm_load_jobs error: Socket timed out on send/recv operation")
    assert "cannot tell whether" in cli("submit study.toml", expect=1).err
    assert len(calls("sbatch")) == 3
    mock_slurm("squeue", err="slurm_load_jobs error: Invalid job id specified")
    cli("submit study.toml")
    assert not any("RUNNING" in line for line in calls("squeue"))


# sbatch queues its job and then loses the reply. Each cluster's queue is a file beside these two.
FORGETFUL = """#!/bin/sh
cluster=$SLURM_CLUSTERS
case $0 in *sbatch) cluster=${cluster:-$SBATCH_CLUSTERS} ;; esac
for word; do case $word in --cluster=* | --clusters=*) cluster=${word#*=} ;; esac; done
queue=${0%/*}/queue-$cluster
case $0 in
*sbatch) echo "40 $word" >> "$queue"; echo "Socket timed out on send/recv operation" >&2; exit 1 ;;
*) echo "39 /another.sh"; : >> "$queue"; while read -r line; do echo "$line"; done < "$queue" ;;
esac
"""


@pytest.fixture
def lost_replies(mock_slurm):
    for command in ("sbatch", "squeue"):
        Path("bin", command).write_text(FORGETFUL)


def as_version_0_2_left_it(output):
    Path(f"{output}.jobs/unanswered").write_text("")


@ON_POSIX
@pytest.mark.parametrize("spelling", ["sub/../out.nc", "link/out.nc", "alias.nc", AWKWARD])
def test_a_lost_job_is_known_by_any_spelling(cli, study, lost_replies, folder, spelling):
    Path("sub").mkdir()
    Path("link").symlink_to(folder)
    Path("alias.nc").symlink_to("out.nc")
    plain = AWKWARD if spelling == AWKWARD else "out.nc"
    assert "got no answer" in cli(["submit", study, "-o", plain], expect=1).err
    assert "scancel 40" in cli(["submit", study, "-o", spelling], expect=1).err
    as_version_0_2_left_it(plain)
    Path("bin/queue-").write_text(f"40 {folder}/link/sub/../{plain}.jobs/shards.sh\n")
    assert "scancel 40" in cli(["submit", study, "-o", plain], expect=1).err
    assert "got no answer" in cli("submit study.toml -o sub/out.nc", expect=1).err


@ON_POSIX
@pytest.mark.parametrize("way", ["--clusters", "--cluster", "SBATCH_CLUSTERS", "SLURM_CLUSTERS"])
def test_a_lost_job_is_sought_on_its_own_cluster(cli, study, lost_replies, monkeypatch, way):
    is_option = way.startswith("--")
    with monkeypatch.context() as first:
        if not is_option:
            first.setenv(way, "far")
        cli(["submit", study, *[f"--sbatch={way}=far"] * is_option], expect=1)
    assert "scancel --clusters=far 40" in cli("submit study.toml", expect=1).err
    as_version_0_2_left_it("study.nc")
    if not is_option:
        monkeypatch.setenv(way, "far")
    assert "scancel --clusters=far 40" in cli("submit study.toml", expect=1).err


@ON_POSIX
def test_a_local_job_is_found_when_the_next_goes_elsewhere(cli, study, lost_replies, monkeypatch):
    cli("submit study.toml", expect=1)
    monkeypatch.setenv("SLURM_CLUSTERS", "far")
    assert "scancel 40" in cli("submit study.toml", expect=1).err


@ON_POSIX
def test_a_killed_sbatch_may_have_queued_its_job(cli, study, lost_replies):
    Path("bin/sbatch").write_text(FORGETFUL.replace('echo "Socket', 'kill -9 $$; echo "'))
    cli("submit study.toml", expect=1)
    assert "scancel 40" in cli("submit study.toml", expect=1).err


@ON_POSIX
def test_nothing_is_written_through_a_link(cli, study, mock_slurm):
    Path("mine").mkdir()
    Path("mine/merge.sh").write_text("mine")
    Path("study.nc.jobs").mkdir()
    for name in ("shards.sh", "merge.sh", "jobs.json", "unanswered"):
        Path("study.nc.jobs", name).symlink_to(f"../mine/{name}")
    cli("submit study.toml")
    Path("out.nc.jobs").symlink_to("mine")
    assert "not from queuesweep" in cli("submit study.toml -o out.nc", expect=2).err
    assert {path.name: path.read_text() for path in Path("mine").iterdir()} == {"merge.sh": "mine"}
    Path("mine/merge.sh").unlink()
    for _ in range(2):
        cli("submit study.toml -o out.nc")


@NEEDS_SLURM
def test_slurm_itself_shows_a_job_whose_reply_was_lost(cli, study, folder, monkeypatch):
    Path("bin").mkdir()
    Path("bin/sbatch").write_text(
        f'#!/bin/sh\n{shutil.which("sbatch")} "$@" > id; echo "Socket timed out" >&2; exit 1\n'
    )
    Path("bin/sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder / "bin"), prepend=os.pathsep)
    cli(["submit", study, "-o", f"bin/../{AWKWARD}", "--sbatch=--hold"], expect=1)
    number = Path("id").read_text().strip()
    refusal = cli(["submit", study, "-o", AWKWARD, "--sbatch=--hold"], expect=1).err
    subprocess.run(["scancel", number], check=True)
    assert f"scancel {number}" in refusal


def job(number):
    return subprocess.check_output(["scontrol", "show", "job", number], text=True)


@NEEDS_SLURM
def test_options_beat_the_environment(cli, study, monkeypatch):
    for name, value in dict(
        PARTITION="nowhere", ACCOUNT="other", TIMELIMIT="9", MEM_PER_CPU="7", ARRAY_INX="0-5"
    ).items():
        monkeypatch.setenv(f"SBATCH_{name}", value)
    cli(
        "submit study.toml --partition debug --account lab --time 5 --memory 1G "
        "--sbatch=--hold --sbatch=--array=0-2%2"
    )
    ids = submissions("study.nc")[0]
    shards, merge = job(ids["shards"]), job(ids["merge"])
    subprocess.run(["scancel", *ids.values()], check=True)
    for wanted in ("Partition=debug", "Account=lab", "TimeLimit=00:05:00", "MinMemoryNode=1G"):
        assert wanted in shards
        assert wanted in merge
    assert "ArrayTaskId=0-2%2" in shards
    assert "ArrayTaskId" not in merge


# In its first turn, a shard never gets past its third block.
STALLING = """import os, sys, time
if "SLURM_ARRAY_TASK_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
    from queuesweep.runs import running
    compute, allowed = running.compute_block, iter([0, 0, 0])
    running.compute_block = lambda *given: time.sleep(next(allowed, 600)) or compute(*given)
"""


@NEEDS_SLURM
def test_a_requeued_shard_and_one_at_its_time_limit_finish(
    cli, study, expected, folder, monkeypatch
):
    Path("sitecustomize.py").write_text(STALLING)
    monkeypatch.setenv("PYTHONPATH", str(folder))
    cli("submit study.toml --shards 2 --time 1 --memory 1G")
    array = submissions("study.nc")[0]["shards"]
    journal = Path("study.nc.run/shard-0.journal")
    wait_until(lambda: journal.exists() and journal.read_text().count("\n") == 3)
    subprocess.run(["scontrol", "requeue", f"{array}_0"], check=True)

    def has_ended():
        # Slurm would keep a requeued job waiting for two minutes.
        subprocess.run(["scontrol", "update", f"job={array}", "StartTime=now"], capture_output=True)
        time.sleep(1)
        return Path("study.nc").exists()

    wait_until(has_ended, 240)
    assert_same_values(xr.load_dataset("study.nc"), expected)
    logs = [Path(f"study.nc.jobs/shard-{index}.{array}.log").read_text() for index in range(2)]
    assert all("Resuming: 3 of" in log for log in logs)
    assert ["time limit is near" in log for log in logs] == [False, True]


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
