"""Jobs under the real SLURM that .ci/with-slurm starts."""

import json
import os
import subprocess
import time

import pytest

from support import ROOT, assert_same_bits, datasets, deck, save, simulate

pytestmark = pytest.mark.cluster
waits = pytest.mark.xdist_group("waiting")
works = pytest.mark.xdist_group("others")

# Makes a job's first go so slow that it cannot finish, on any machine and at no cost in CPU time.
SLOW_NODE = """
import os
if "SLURM_PROCID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
    import pathlib, time
    from rfbm_hpc.engine.local_ensemble import LocalEnsemble
    plain = LocalEnsemble.advance
    def advance(share):
        pathlib.Path("stepping").touch()
        time.sleep(0.2)
        plain(share)
    LocalEnsemble.advance = advance
"""
LONG = deck(64, 2**20)  # over 1000 windows for each of two ranks


@pytest.fixture(autouse=True)
def private_cluster():
    assert "SLURM_CONF" in os.environ, "run these tests with: bash .ci/run cluster"


@pytest.fixture
def slow_node(tmp_path_factory):
    folder = tmp_path_factory.mktemp("slow")
    (folder / "sitecustomize.py").write_text(SLOW_NODE)
    return {"PYTHONPATH": f"{folder}:{ROOT}"}


def submit(install, *arguments, **options):
    return install("submit", "--ranks=2", *arguments, "--", "--parsable", **options).stdout.strip()


def states(job):
    """The state and the number of restarts of each task."""
    command = ["squeue", "-hr", "--states=all", f"--jobs={job}", "--Format=State,RestartCnt"]
    shown = subprocess.check_output(command, text=True)
    return [tuple(line.split()) for line in shown.splitlines()]


def until(condition):
    while not condition():  # within the test's time limit
        time.sleep(0.3)


def is_over(job):
    return not subprocess.check_output(["squeue", "-h", f"--jobs={job}"])


def ended(job):
    until(lambda: is_over(job))
    return states(job)


def logs(folder):
    return "".join(path.read_text() for path in folder.glob("slurm-*.out"))


def starts(path):
    return [start["ranks"] for start in json.loads(datasets(path, "/")["history"])]


@waits
def test_an_array_with_too_little_time_requeues_and_finishes(wheels, slow_node, tmp_path):
    save({**LONG, "sweep": {"noise.alpha": [0.8, 1.2, 1.6]}}, tmp_path / "d.toml")
    wheels("d.toml", "-o", "once", cwd=tmp_path)
    job = submit(wheels, "d.toml", "--time=1m", cwd=tmp_path, env=slow_node)
    tasks = ended(job)
    assert [state for state, _ in tasks] == ["COMPLETED"] * 3, logs(tmp_path)
    restarts = sum(int(count) for _, count in tasks)  # 3, or more on a busy machine
    assert logs(tmp_path).count("stopped early because of the time limit") == restarts
    assert logs(tmp_path).count("continuing from") == restarts
    for alpha in (0.8, 1.2, 1.6):
        name = f"alpha={alpha}.h5"
        assert starts(tmp_path / "d" / name)[:2] == [2, 2]
        assert_same_bits(tmp_path / "d" / name, tmp_path / "once" / name)
    assert "nothing to submit" in wheels("submit", "d.toml", cwd=tmp_path).stderr


@waits
def test_usr1_requeues_and_a_cancelled_job_stays_cancelled(
    wheels, openmpi, intel, slow_node, tmp_path
):
    """Side by side, to share the wait."""
    ways = {
        "mpich": [wheels],
        "open_mpi": [openmpi],
        "intel": [intel],
        "wrapper": [intel, f"--launcher=env PATH={intel.mpirun.parent}:{os.defpath} mpirun"],
        "cancelled": [wheels],
    }
    jobs = {}
    for name, way in ways.items():
        (tmp_path / name).mkdir()
        save(LONG, tmp_path / name / "d.toml")
        jobs[name] = submit(*way, "d.toml", cwd=tmp_path / name, env=slow_node)
    for name, job in jobs.items():
        until(lambda name=name, job=job: (tmp_path / name / "stepping").exists() or is_over(job))
        signal = [] if name == "cancelled" else ["--batch", "--signal=USR1"]
        assert not subprocess.call(["scancel", *signal, job]), logs(tmp_path / name)
    for name in ("mpich", "open_mpi", "intel", "wrapper"):
        assert ended(jobs[name]) == [("COMPLETED", "1")], logs(tmp_path / name)
        assert "stopped early because of SIGUSR1" in logs(tmp_path / name)
        assert starts(tmp_path / name / "d.h5") == [2, 2]
        assert_same_bits(tmp_path / "mpich/d.h5", tmp_path / name / "d.h5")
    assert b'"mpi": "Intel MPI' in (tmp_path / "intel/d.h5").read_bytes()
    assert ended(jobs["cancelled"]) == [("CANCELLED", "0")]


@waits
def test_usr1_before_the_first_step_requeues(wheels, tmp_path):
    """While Python starts, when it has no handler, and while rank 0 compiles."""
    stall = "pathlib.Path('stalled').touch(), time.sleep(100)"
    stages = {
        "starting": stall,
        "compiling": "from rfbm_hpc.engine.local_ensemble import LocalEnsemble; "
        f"LocalEnsemble.load_kernels = lambda _: ({stall})",
    }
    jobs = {}
    for name, code in stages.items():
        (folder := tmp_path / name).mkdir()
        (folder / "sitecustomize.py").write_text(
            "import os, pathlib, time\n"
            f"if 'SLURM_STEP_ID' in os.environ and 'SLURM_RESTART_COUNT' not in os.environ: {code}"
        )
        save(deck(), folder / "d.toml")
        jobs[name] = submit(wheels, "d.toml", cwd=folder, env={"PYTHONPATH": f"{folder}:{ROOT}"})
    for name, job in jobs.items():
        until(lambda name=name, job=job: (tmp_path / name / "stalled").exists() or is_over(job))
        subprocess.run(["scancel", "--batch", "--signal=USR1", job], check=True)
    for name, job in jobs.items():
        assert ended(job) == [("COMPLETED", "1")], logs(tmp_path / name)
    assert "stopped early because of SIGUSR1" in logs(tmp_path / "compiling")


@works
def test_a_job_that_a_task_submits_inherits_nothing_of_the_task(wheels, tmp_path):
    """SLURM sets SLURM_TRES_PER_TASK itself from version 23.11."""
    save(deck(), tmp_path / "d.toml")
    launcher = """--launcher=sh -c 'env > inherited; exec srun --mpi=pmi2 "$@"' sh"""
    submitting = wheels.command("submit", "d.toml", "-n2", launcher, "--", "--parsable")
    task = ["srun", "-c8", "--mpi=pmix", "env", "SLURM_TRES_PER_TASK=cpu:8", *submitting]
    job = wheels.shell(task, cwd=tmp_path).stdout.strip()
    assert ended(job) == [("COMPLETED", "0")], logs(tmp_path)
    inherited = (tmp_path / "inherited").read_text()
    assert "SLURM_CONF=" in inherited
    for name in ("SLURM_TRES_PER_TASK", "SLURM_CPUS_PER_TASK", "SLURM_STEP", "PMIX_NAMESPACE"):
        assert name not in inherited


@works
def test_mpich_under_pmix_runs_one_task_and_refuses_several(wheels, tmp_path):
    save(deck(), tmp_path / "d.toml")
    srun = ["srun", "--mpi=pmix", "--kill-on-bad-exit=0"]
    done = wheels.shell([*srun, "-n2", *wheels.command("d.toml")], cwd=tmp_path, status=2)
    assert done.stderr.count("does not match the MPI library") == 1
    wheels.shell([*srun, "-n1", *wheels.command("d.toml")], cwd=tmp_path)
    assert starts(tmp_path / "d.h5") == [1]


@works
def test_a_ready_script_that_fails_is_not_requeued(wheels, tmp_path):
    save(deck(sweep={"noise.alpha": [1.6, 2.5]}), tmp_path / "d.toml")
    command = ["sbatch", "--parsable", "--array=0-1", "-n2", ROOT / "slurm/array.sbatch", "d.toml"]
    env = {"PATH": f"{wheels.python.parent}:{os.environ['PATH']}"}
    job = wheels.shell(command, cwd=tmp_path, env=env).stdout.strip()
    assert sorted(ended(job)) == [("COMPLETED", "0"), ("FAILED", "0")], logs(tmp_path)
    assert logs(tmp_path).count("noise.alpha = 2.5") == 1
    assert "ExitCode=2:0" in subprocess.getoutput(f"scontrol show job {job}_1")


@pytest.mark.xdist_group("conda")
def test_a_job_works_from_an_awkward_folder(conda, tmp_path):
    awkward = "a b'c\"$HOME `id` %j \\ é\nx"
    (folder := tmp_path / awkward).mkdir()
    save(deck(domain={"shape": "free"}), folder / f"{awkward}.toml")
    options = [f"{awkward}.toml", "--set=run.seed=2", "--output", f"-{awkward}.h5"]
    assert ended(submit(conda, *options, cwd=folder)) == [("COMPLETED", "0")], logs(folder)
    assert starts(folder / f"-{awkward}.h5") == [2]
    stored = datasets(folder / f"-{awkward}.h5", "/")
    assert json.loads(stored["deck_resolved"])["run"]["seed"] == 2
    assert json.loads(stored["history"])[0]["hdf5_driver"] == "mpio"


@works
def test_open_mpi_runs_under_srun_too(openmpi, tmp_path):
    save(deck(), tmp_path / "d.toml")
    job = submit(openmpi, "d.toml", "--launcher=srun --mpi=pmix", cwd=tmp_path)
    assert ended(job) == [("COMPLETED", "0")], logs(tmp_path)
    assert starts(tmp_path / "d.h5") == [2]


@works
def test_srun_without_the_plugin_runs_nothing(wheels, tmp_path):
    save(deck(), tmp_path / "d.toml")
    job = submit(wheels, "d.toml", "--launcher=srun --mpi=none", cwd=tmp_path)
    assert ended(job) == [("FAILED", "0")]
    assert logs(tmp_path).count("does not match the MPI library") == 1
    assert not (tmp_path / "d.h5").exists()


@works
def test_an_interactive_shell_is_no_launcher(wheels, tmp_path):
    save(deck(), tmp_path / "d.toml")
    shell = ["srun", "--pty", "-n2", "sh", "-c", 'if test -t 0; then "$@"; fi', "sh"]
    terminal = ("-c", "import pty, sys; pty.spawn(sys.argv[1:])")
    done = wheels(*shell, *wheels.command("d.toml"), program=terminal, cwd=tmp_path)
    assert "wrote d.h5 (complete)" in done.stdout


@works
def test_a_sweep_is_split_at_max_array_tasks(wheels, tmp_path):
    save(deck(sweep={"run.seed": [1, 2, 3, 4]}), tmp_path / "d.toml")
    done = wheels("submit", "d.toml", "--", "--parsable", "--hold", cwd=tmp_path)
    jobs = done.stdout.split()
    assert [len(states(job)) for job in jobs] == [3, 1]
    subprocess.run(["scancel", *jobs], check=True)


@works
def test_a_task_of_a_script_does_its_work_or_says_why_not(wheels, tmp_path):
    simulate(save(deck(), tmp_path / "d.toml"), tmp_path / "d.h5").close()
    script = """
        "$@" export d.h5 -o by_all || exit
        test $SLURM_PROCID = 2 || exit 0
        "$@" export d.h5 -o by_2
        "$@" status d.h5
        "$@" export absent.h5; echo absent $?
        "$@" d.toml -o other.h5; echo run $?
        "$@" merge d.h5 -o merged.h5
        env -u SLURM_STEP_NUM_TASKS -u SLURM_PROCID "$@" d.toml -o own.h5"""
    command = ["srun", "-n4", "sh", "-c", script, "sh", *wheels.command()]
    done = wheels.shell(command, cwd=tmp_path)
    by_2, by_all = (
        {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()}
        for name in ("by_2", "by_all")
    )
    assert "d_moments.csv" in by_2
    assert by_2 == by_all
    assert done.stdout.split() == ["complete", "100.0%", "d.h5", "absent", "2", "run", "2"]
    for said in ("absent.h5", "each sees only itself", "task 2 leaves `merge` to task 0"):
        assert done.stderr.count(said) == 1
    assert done.stderr.count("env -u SLURM_STEP_NUM_TASKS -u SLURM_PROCID rfbm-hpc") == 2
    assert_same_bits(tmp_path / "own.h5", tmp_path / "d.h5")


@works
def test_one_command_on_every_task_is_done_once(wheels, tmp_path):
    simulate(deck(), tmp_path / "d.h5").close()
    for launcher in (["srun", "-n2"], [wheels.mpirun, "-n", "2"]):
        done = wheels.shell([*launcher, *wheels.command("status", "d.h5")], cwd=tmp_path)
        assert done.stdout.count("complete") == 1
        assert "task 1 leaves `status` to task 0" in done.stderr


@works
def test_a_sweep_of_the_exponent_solver_runs_as_an_array(wheels, tmp_path):
    tables = {"domain": {"shape": "half_line"}, "exponent": {"error": 0.005}}
    save({**tables, "sweep": {"noise.alpha": [0.8, 1.6]}}, tmp_path / "d.toml")
    wheels("d.toml", "-o", "once", cwd=tmp_path)
    job = submit(wheels, "d.toml", "--time=10m", cwd=tmp_path)
    assert [state for state, _ in ended(job)] == ["COMPLETED"] * 2, logs(tmp_path)
    for name in ("alpha=0.8.h5", "alpha=1.6.h5"):
        assert starts(tmp_path / "d" / name) == [2]
        assert_same_bits(tmp_path / "d" / name, tmp_path / "once" / name)


@works
def test_runs_to_a_target_error_take_the_same_stages_as_an_array(wheels, tmp_path):
    tables = {**deck(10**5, 2**10), "measure": {"moments": {"target_error": "2%"}}}
    save({**tables, "sweep": {"noise.alpha": [0.8, 1.6]}}, tmp_path / "d.toml")
    wheels("d.toml", "-o", "once", cwd=tmp_path)
    job = submit(wheels, "d.toml", "--time=10m", cwd=tmp_path)
    assert [state for state, _ in ended(job)] == ["COMPLETED"] * 2, logs(tmp_path)
    assert logs(tmp_path).count("holds the run up") >= 2
    for name in ("alpha=0.8.h5", "alpha=1.6.h5"):
        assert_same_bits(tmp_path / "d" / name, tmp_path / "once" / name)
    assert "nothing to submit" in wheels("submit", "d.toml", cwd=tmp_path).stderr
