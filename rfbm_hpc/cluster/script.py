"""Fills in a job script. The templates run as they are, so filling one in replaces whole lines."""

import itertools
import math
import os
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import resources


@dataclass(frozen=True)
class Job:
    """All that goes into one job script."""

    name: str
    folder: str
    python: str
    launcher: Sequence[str]
    arguments: Sequence[str]  # of `run`
    ranks: int | None = None  # None leaves it to sbatch's options and the partition
    seconds: float | None = None
    cases: Mapping[int, str] = field(default_factory=dict)  # by task; none for a single job

    @property
    def stem(self) -> str:
        """The job's name, made safe for a file and for an #SBATCH line, which knows no quoting."""
        return re.sub(r"[^\w.+-]|^[.-]", "_", self.name, flags=re.ASCII)[:100]

    def script(self) -> str:
        """Return the text of the script."""
        tasks = sorted(self.cases)
        directives = {
            "job-name": self.stem,
            "array": ranges(tasks),
            "ntasks": self.ranks,
            "time": self.seconds and slurm_time(self.seconds),
        }
        named = "".join(f"    [{task}]={quoted(self.cases[task])}\n" for task in tasks)
        variables = {
            "folder": quoted(self.folder),
            "python": quoted(self.python),
            "launcher": f"({command_line(self.launcher)})",
            "arguments": f"({command_line(self.arguments)})",
            "cases": f"(\n{named})",
        }
        template = resources.files(__package__) / f"{'array' if tasks else 'single'}.sbatch"
        lines = []
        for line in template.read_text().splitlines():
            key = line.partition("=")[0]
            if key in variables:
                lines.append(f"{key}={variables[key]}")
            elif (option := key.removeprefix("#SBATCH --")) in directives:
                lines += [f"{key}={directives[option]}"] if directives[option] else []
            elif line.startswith("#     sbatch"):
                lines.append("# Written by `rfbm-hpc submit`. It takes no arguments.")
            else:
                lines.append(line)
        return "\n".join(lines) + "\n"


def quoted(word: str) -> str:
    """Quote a word for bash, on one line: sbatch refuses CR LF, and seeks #SBATCH in every line."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = (
        chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\x{byte:02x}"
        for byte in os.fsencode(word)
    )
    return f"$'{''.join(escaped)}'"


def command_line(words: Iterable[str]) -> str:
    return " ".join(map(quoted, words))


def slurm_time(seconds: float) -> str:
    """Return a duration as SLURM writes it, rounded up to whole minutes."""
    hours, minutes = divmod(math.ceil(seconds / 60), 60)
    days, hours = divmod(hours, 24)
    return f"{f'{days}-' if days else ''}{hours:02}:{minutes:02}:00"


def ranges(numbers: Sequence[int]) -> str:
    """Return ascending numbers as --array takes them, such as "0-2,5"."""
    runs = (
        [number for _, number in run]
        for _, run in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    )
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
