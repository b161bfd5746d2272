"""`submit`, with a stand-in for sbatch. test_slurm.py has the real one."""

import os
import re
import resource
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from rfbm_hpc.cli.submit import command
from rfbm_hpc.errors import InputError, RfbmError
from support import cli, deck, save, simulate

SWEEP = deck(sweep={"noise.alpha": [0.8, 1.0, 1.2, 1.4, 1.6]})


@pytest.fixture(autouse=True)
def tools(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    for tool, text in {
        "sbatch": 'echo "$*$SLURM_ARRAY_TASK_ID" >> submitted; exit ${REFUSE:-0}',
        "scontrol": "echo MaxArraySize = ${SIZE:-1001}; echo SchedulerParameters = $SCHEDULER",
    }.items():
        (folder / tool).write_text(f"#!/bin/sh\n{text}\n")
        (folder / tool).chmod(0o755)
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.chdir(tmp_path)


def submit(tables, *arguments, **env):
    save(tables, Path("d.toml"))
    arguments = ["d.toml", "--launcher=srun", *arguments]
    return CliRunner(env=env).invoke(command, arguments, catch_exceptions=False)


def submitted():
    return Path("submitted").read_text().splitlines()


def test_a_dry_run_prints_the_script_and_writes_nothing(tmp_path):
    save(SWEEP, tmp_path / "d.toml")
    options = ["--ranks", 8, "--time", "36h", "--dry-run", "--", "-p", "long"]
    done = cli("submit", "d.toml", *options, cwd=tmp_path)
    assert done.stdout.startswith("#!/bin/bash\n")
    lines = done.stdout.splitlines()
    assert {"#SBATCH --ntasks=8", "#SBATCH --time=1-12:00:00", "#SBATCH --array=0-4"} < set(lines)
    assert f"python={sys.executable}" in lines
    assert "sbatch -p long" in done.stderr
    assert sorted(os.listdir()) == ["bin", "d.toml"]  # noqa: PTH208


def test_options_reach_the_run_and_sbatch(tmp_path):
    submit(deck(), "--set", "run.seed=2", "-o", "x.h5", "--", "-A", "lab", "--time=5")
    assert submitted() == ["-A lab --time=5 d.sbatch"]
    script = Path("d.sbatch").read_text()
    assert f"arguments=({tmp_path}/d.toml --output=x.h5 --set=run.seed=2)" in script
    assert "--array" not in script


def test_the_time_defaults_to_the_walltime():
    assert "--time=02:00:00" in submit(deck(run={"walltime": "2h"}), "--dry-run").stdout


def test_a_script_that_differs_is_kept():
    Path("d.sbatch").write_text("mine")
    submit(deck())
    submit(deck())
    assert submitted() == ["d.2.sbatch"] * 2
    assert Path("d.sbatch").read_text() == "mine"


def test_one_case_goes_by_its_name():
    script = submit(SWEEP, "--case", "3", "--dry-run").stdout
    assert "--array=3\n" in script
    assert "cases=(\n    [3]=alpha=1.4\n)" in script


@pytest.mark.parametrize(
    "limits",
    [
        {"SIZE": "3"},
        {"SCHEDULER": "defer,max_array_tasks=3,bf_window=2"},
        {"SIZE": "3", "SCHEDULER": "max_array_tasks=4"},
    ],
)
def test_a_sweep_too_long_for_one_array_takes_several(limits):
    submit(SWEEP, **limits)
    assert submitted() == ["d.sbatch", "d.2.sbatch"]
    second = Path("d.2.sbatch").read_text()
    assert "--array=0-1\n" in second
    assert "[0]=alpha=1.4\n    [1]=alpha=1.6\n" in second


def test_a_job_that_submits_passes_on_only_the_settings_of_the_site():
    Path("bin/sbatch").write_text("#!/bin/sh\nexport -p > submitted\n")
    site = {"SLURM_CONF", "SLURM_CLUSTERS", "PMIX_MCA_psec"}
    job = {"SLURM_JOB_ID", "SLURM_TRES_PER_TASK", "SLURM_CPUS_PER_TASK", "SLURM_ARRAY_TASK_ID"}
    job |= {"SRUN_DEBUG", "PMI_RANK", "PMIX_NAMESPACE", "SLURM_OF_A_LATER_VERSION"}
    for given, passed in [(site | job, site), ({"SLURM_MPI_TYPE"}, {"SLURM_MPI_TYPE"})]:
        submit(deck(), **dict.fromkeys(given, "1"))
        assert set(re.findall(r" ((?:SLURM|SRUN|PMIX?)_\w+)=", "".join(submitted()))) == passed


@pytest.mark.slow
def test_results_decide_what_is_left_to_submit():
    Path("d").mkdir()
    simulate(SWEEP, Path("d/alpha=1.h5"), case=1).close()
    assert "--array=0,2-4\n" in submit(SWEEP, "--dry-run").stdout
    assert "already complete" in submit(SWEEP, "--case=1").output
    assert "--array=1\n" in submit(SWEEP, "--case=1", "--set=run.particles=99", "--dry-run").stdout
    with pytest.raises(InputError, match=r"run\.seed: 1 -> 2"):
        submit(SWEEP, "--set=run.seed=2")
    assert not Path("submitted").exists()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--time=90", "--time 90: must be a duration"),
        ("--set=noise.alpha=3", "noise.alpha"),
        ("--case=4", "--case 4"),
        ("--output=missing/x.h5", "does not exist"),
        ("--launcher='", "--launcher"),
        ("other.toml", "one deck"),
    ],
)
def test_mistakes_are_refused_before_the_queue(option, message):
    with pytest.raises(InputError, match=message):
        submit(deck(), option)
    assert not Path("submitted").exists()


def test_a_refusal_or_a_missing_sbatch_is_an_error():
    with pytest.raises(RfbmError, match="status 3"):
        submit(deck(), REFUSE="3")
    with pytest.raises(RfbmError, match="--dry-run"):
        submit(deck(), PATH="/nowhere")


def test_a_result_that_cannot_fit_is_refused_before_the_queue():
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**7, limits[1]))
    try:
        with pytest.raises(RfbmError, match="It takes about"):
            submit(deck(measure={"grid": {"bins": 2**17}}))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not Path("submitted").exists()
