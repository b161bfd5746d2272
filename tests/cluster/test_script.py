"""The job scripts under bash, with stand-ins for the launcher and for scontrol."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rfbm_hpc.cluster.script import Job, command_line, ranges, slurm_time
from support import ROOT

NASTY = "a b 'c' \"d\" $HOME `id` $(id) %j \\ * ! é\r\n#SBATCH --hold\n"
ARRAY = {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "2"}
both = pytest.mark.parametrize("name", ["single", "array"])


@pytest.fixture
def start(tmp_path):
    """Starts a script whose srun notes its folder and arguments, and then does `body`."""

    def start(script, *arguments, body="exit 0"):
        for tool, text in {"srun": body, "scontrol": ""}.items():
            note = f'printf "%s\\0" "$PWD" "$@" >> "$NOTES/{tool}.log"'
            (tmp_path / tool).write_text(f"#!/bin/bash\n{note}\n{text}\n")
            (tmp_path / tool).chmod(0o755)
        env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "NOTES": str(tmp_path), **ARRAY}
        return subprocess.Popen(
            ["bash", script, *arguments], cwd=tmp_path, env=env, stdout=subprocess.PIPE
        )

    return start


def noted(log):
    return os.fsdecode(log.read_bytes()).split("\0")[:-1] if log.exists() else []


def status_of(process):
    process.communicate(timeout=60)
    return process.returncode


def test_the_ready_scripts_are_the_templates():
    ready, templates = (
        {path.name: path.read_bytes() for path in (ROOT / folder).glob("*.sbatch")}
        for folder in ("slurm", "rfbm_hpc/cluster")
    )
    assert ready.keys() == {"single.sbatch", "array.sbatch"}
    assert ready == templates


@pytest.mark.parametrize(("name", "job"), [("single", "7"), ("array", "7_2")])
@pytest.mark.parametrize("status", [0, 1, 2, 74, 75, 76, 137])
def test_only_status_75_requeues(start, tmp_path, name, job, status):
    assert status_of(start(ROOT / f"slurm/{name}.sbatch", "d", body=f"exit {status}")) == status
    assert noted(tmp_path / "scontrol.log")[1:] == (["requeue", job] if status == 75 else [])


def test_a_ready_array_runs_the_case_with_its_number(start, tmp_path):
    assert status_of(start(ROOT / "slurm/array.sbatch", NASTY, "-q")) == 0
    assert noted(tmp_path / "srun.log")[-4:] == ["run", NASTY, "-q", "--case=2"]


@both
def test_fresh_is_refused_because_it_would_never_finish(start, tmp_path, name):
    assert status_of(start(ROOT / f"slurm/{name}.sbatch", "d", "--fresh")) == 2
    assert not noted(tmp_path / "srun.log")


@both
@pytest.mark.parametrize(("sent", "status"), [(signal.SIGUSR1, 75), (signal.SIGTERM, -15)])
def test_usr1_reaches_the_launcher_and_a_cancelled_script_ends(start, tmp_path, name, sent, status):
    # It is ready once the script sleeps in `wait`, and stops when signalled or left alone.
    body = """trap 'exit 75' USR1
        until grep -q 'State:.S' /proc/$PPID/status; do sleep 0.01; done
        echo ready
        while [[ -e /proc/$PPID/exe ]]; do sleep 0.01; done
        exit 75"""
    process = start(ROOT / f"slurm/{name}.sbatch", "d", body=body)
    assert process.stdout.readline() == b"ready\n"
    process.send_signal(sent)
    assert status_of(process) == status
    assert bool(noted(tmp_path / "scontrol.log")) == (status == 75)


@both
def test_usr1_requeues_although_it_kills_a_launcher_that_has_just_started(start, tmp_path, name):
    body = f"""exec '{sys.executable}' -uc 'import time; print("ready"); time.sleep(50)'"""
    process = start(ROOT / f"slurm/{name}.sbatch", "d", body=body)
    assert process.stdout.readline() == b"ready\n"
    process.send_signal(signal.SIGUSR1)
    assert status_of(process) == 75
    assert noted(tmp_path / "scontrol.log")[1] == "requeue"


@both
def test_usr1_gets_past_a_launcher_that_is_a_shell_wrapper(start, tmp_path, name):
    (tmp_path / "real").write_text("""trap 'exit 75' USR1
        until grep -q 'State:.S' /proc/$1/status; do sleep 0.01; done
        echo ready
        while [[ -e /proc/$PPID/exe ]]; do sleep 0.01; done""")
    process = start(ROOT / f"slurm/{name}.sbatch", "d", body="bash real $PPID; exit $?")
    assert process.stdout.readline() == b"ready\n"
    process.send_signal(signal.SIGUSR1)
    assert status_of(process) == 75
    assert noted(tmp_path / "scontrol.log")[1] == "requeue"


@pytest.mark.parametrize("cases", [{}, {0: "other", 2: NASTY}])
def test_any_text_arrives_as_it_was(start, tmp_path, cases):
    folder = tmp_path / os.fsdecode(b"\xff" + NASTY.encode())
    folder.mkdir()
    job = Job(NASTY, str(folder), NASTY, ["srun", NASTY], [NASTY, ""], cases=cases)
    script = job.script()
    (tmp_path / "job").write_text(script)
    assert status_of(start("job")) == 0
    assert noted(tmp_path / "srun.log") == [
        *(str(folder), NASTY, NASTY, "-m", "rfbm_hpc", "run", NASTY, ""),
        *[f"--case={NASTY}"] * bool(cases),
    ]
    assert "\r" not in script
    assert "\n#SBATCH --hold" not in script


@settings(max_examples=30)
@given(st.lists(st.text(st.characters(codec="utf-8", exclude_characters="\0")), min_size=1))
def test_bash_reads_back_what_was_quoted(words):
    line = command_line(words)
    printed = subprocess.check_output(["bash", "-c", f"printf '%s\\0' {line}"])
    assert printed.decode().split("\0")[:-1] == words
    assert "\n" not in line


def test_the_directives_are_those_given():
    def directives(job):
        return [line[8:] for line in job.script().splitlines() if line.startswith("#SBATCH")]

    job, always = Job("-my deck", ".", "python", ["srun"], []), ["--requeue", "--open-mode=append"]
    assert directives(job) == ["--job-name=_my_deck", *always]
    full = replace(job, ranks=256, seconds=7200, cases={0: "a", 1: "b", 3: "d"})
    assert directives(full)[1:] == ["--array=0-1,3", "--ntasks=256", "--time=02:00:00", *always]


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(1, "00:01:00"), (61, "00:02:00"), (86399, "1-00:00:00"), (9000 + 7 * 86400, "7-02:30:00")],
)
def test_times_are_rounded_up_to_minutes(seconds, text):
    assert slurm_time(seconds) == text


def test_ranges():
    assert ranges([0, 1, 2, 5, 7, 8]) == "0-2,5,7-8"
