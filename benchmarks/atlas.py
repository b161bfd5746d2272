"""What a run in the mouse atlas at 25 µm costs, beside the same in another checkout.

    python benchmarks/atlas.py --annotation annotation_25.nrrd --ontology 1.json --against ../old

Without an annotation it makes up a volume of the same size. Each command is timed once by the
wall clock, after a run in a coarser volume has compiled the kernels. Stepping is timed by the run
itself. The size of a checkpoint is the most that the last draft takes on the disk, which for older
releases is before they compress it. An older release needs 10 GB of disk.
"""

import argparse
import contextlib
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import nrrd
import numpy as np
from scaling import MPIRUN

SHAPE = (528, 320, 456)
DECK = """
run = {particles = 4096, steps = "2^14"}
noise = {alpha = 1.6, sigma = 10}
measure = {grid = {}, regions = {}}

[domain]
shape = "mask"
file = FILE
ontology = ONTOLOGY
frame = "file"
unit = "um"
orientation = "PIR"
exclude_labels = "VS"
"""
END_POINTS = "--set", "wall.test=endpoint"  # the default of release b796bab


def make_up_atlas(folder):
    """Write an ellipsoid of 32-bit labels with two ventricles, and its ontology."""
    x, y, z = np.ix_(*(np.linspace(-1.05, 1.05, n, dtype=np.float32) for n in SHAPE))
    labels = (x**2 + y**2 + z**2 < 1) * (1000 + (4 * x + 5) // 1 * 100 + (4 * z + 5) // 1)
    labels[(3 * x) ** 2 + (6 * y) ** 2 + (9 * abs(z) - 3) ** 2 < 1] = 2
    header = {"space dimension": 3, "space directions": 25 * np.eye(3)}
    nrrd.write(f"{folder}/made_up.nrrd", labels.astype(np.uint32), header, compression_level=1)
    rows = ["id,acronym,parent", "1,root,", "2,VS,1"]
    rows += [f"{label},S{label},1" for label in range(1000, 2000)]
    (folder / "made_up.csv").write_text("\n".join(rows))
    return folder / "made_up.nrrd", folder / "made_up.csv"


def write_decks(folder, annotation, ontology):
    """Write atlas.toml, and coarse.toml for every fourth voxel."""
    files = (annotation, ontology) if annotation else make_up_atlas(folder)
    annotation, ontology = (file.resolve() for file in files)
    labels, header = nrrd.read(str(annotation))
    header["space directions"] *= 4
    nrrd.write(f"{folder}/coarse.nrrd", labels[::4, ::4, ::4], header, compression_level=1)
    for name, file in (("atlas", annotation), ("coarse", folder / "coarse.nrrd")):
        text = DECK.replace("FILE", json.dumps(str(file)))
        (folder / f"{name}.toml").write_text(text.replace("ONTOLOGY", json.dumps(str(ontology))))


def proportional_size(pid):
    """Return the bytes that a process and all below it take, with shared pages counted once."""
    total = 0
    with contextlib.suppress(OSError, TypeError):  # it may end meanwhile
        total = 1024 * int(
            re.search(r"Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1]
        )
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        total += sum(map(proportional_size, children))
    return total


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    memory: int  # at the peak; of several ranks it is read twice a second
    draft: int  # the most bytes that a draft of the result had
    said: str

    @property
    def stepping(self):
        """The seconds of stepping, and the steps, as the run reported them."""
        steps, rate = map(float, re.search(r"(\S+) steps in .*, (\S+) steps/s", self.said).groups())
        return steps / rate, steps


def cost_of(checkout, folder, *arguments, ranks=1, status=0):
    """Run one command of the program in a checkout."""
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    paths = os.pathsep.join(filter(None, [str(checkout), os.environ.get("PYTHONPATH")]))
    command = [*launcher, sys.executable, "-m", "rfbm_hpc", *arguments]
    with tempfile.TemporaryFile("w+") as log:
        began, memory, draft, next_look = time.perf_counter(), 0, 0, 0
        process = subprocess.Popen(
            command, cwd=folder, env={**os.environ, "PYTHONPATH": paths}, stdout=log, stderr=log
        )
        while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
            with contextlib.suppress(OSError):
                draft = max(draft, (folder / "atlas.h5.writing").stat().st_size)
            if launcher and time.perf_counter() > next_look:
                memory = max(memory, proportional_size(process.pid))
                next_look = time.perf_counter() + 0.5
            time.sleep(0.02)
        seconds, usage = time.perf_counter() - began, ended[2]
        process.returncode = os.waitstatus_to_exitcode(ended[1])
        log.seek(0)
        said = log.read()
    assert process.returncode == status, said
    cpu_seconds = usage.ru_utime + usage.ru_stime
    return Cost(seconds, cpu_seconds, memory or 1024 * usage.ru_maxrss, draft, said)


def measure(checkout, folder, ranks, settings, default_too):
    """Return the figures of one checkout, by what they are."""

    def command(*arguments, **options):
        return cost_of(checkout, folder, *arguments, *settings, **options)

    def run(name, *arguments):
        (folder / f"{name}.h5").unlink(missing_ok=True)
        return command(f"{name}.toml", *arguments, ranks=ranks)

    run("coarse", *END_POINTS)
    command("check", "coarse.toml", *END_POINTS)
    whole = run("atlas", *END_POINTS)
    stepping, steps = whole.stepping
    export = cost_of(checkout, folder, "export", "atlas.h5", "--format", "nrrd")
    (folder / "atlas_grid.nrrd").unlink()
    result = (folder / "atlas.h5").stat().st_size
    (folder / "atlas.h5").unlink()  # or `check` would read it
    key, acronym = (
        command("atlas.toml", "--set", mistake, status=2).seconds
        for mistake in ("noise.sigmma=10", "measure.regions.labels=VSS")
    )
    figures = {
        "the run apart from stepping, s": whole.seconds - stepping,
        "the whole run, CPU-s": whole.cpu_seconds,
        "check, s": command("check", "atlas.toml", *END_POINTS).seconds,
        "NRRD export, s": export.seconds,
        "NRRD export, CPU-s": export.cpu_seconds,
        "refusing a mistyped key, s": key,
        "refusing a mistyped acronym, s": acronym,
        "a checkpoint, MB": max(whole.draft, result) / 1e6,
        "the finished result, MB": result / 1e6,
        "peak memory of the run, MB": whole.memory / 1e6,
        "a step that tests its end point, ns": 1e9 * ranks * stepping / steps,
    }
    if default_too:
        run("coarse")
        stepping, steps = run("atlas").stepping
    return figures | {"a step with the default wall test, ns": 1e9 * ranks * stepping / steps}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--annotation", type=Path, help="an NRRD volume of labels")
    parser.add_argument("--ontology", type=Path, help="its ontology, which has the acronym VS")
    parser.add_argument("--against", type=Path, help="a checkout whose default tests end points")
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], help="a key of the deck, KEY=VALUE")
    given = parser.parse_args()
    if bool(given.annotation) != bool(given.ontology):
        parser.error("give both --annotation and --ontology, or neither")
    settings = [f"--set={setting}" for setting in given.set]
    with tempfile.TemporaryDirectory(dir=".") as name:
        folder = Path(name).resolve()
        with ProcessPoolExecutor(1) as pool:  # A child's peak memory starts from its parent's.
            pool.submit(write_decks, folder, given.annotation, given.ontology).result()
        ours = measure(Path(__file__).resolve().parent.parent, folder, given.ranks, settings, True)
        theirs = given.against and measure(
            given.against.resolve(), folder, given.ranks, settings, False
        )
    print(f"{'':40}{'this':>9}" + f"{'other':>9}{'ratio':>9}" * bool(theirs))
    for what, value in ours.items():
        beside = f"{theirs[what]:9.1f}{theirs[what] / value:9.2f}" if theirs else ""
        print(f"{what:40}{value:9.1f}{beside}")


if __name__ == "__main__":
    main()
