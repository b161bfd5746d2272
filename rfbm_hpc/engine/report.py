"""Progress and messages on standard error: a bar on a terminal, plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator


def duration_text(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.1f} s"


class Reporter:
    """Prints a run's messages, once however many ranks there are.

    Only a reporter that `speaks` prints anything. With `quiet` it prints only warnings.
    """

    def __init__(self, speaks: bool, quiet: bool = False) -> None:
        self._speaks, self._quiet = speaks, quiet or not speaks

    def warn(self, message: str) -> None:
        if self._speaks:
            _write(f"warning: {message}")

    def say(self, message: str) -> None:
        if not self._quiet:
            _write(message)

    @contextlib.contextmanager
    def progress(self, before: float, total: float) -> Iterator[Callable[[float, float], None]]:
        """Show progress during the block, towards `total` work of which `before` was already done.

        The block gets a function to call with the work done and the steps taken since it began.
        """
        began = time.monotonic()
        with _bar() if not self._quiet and sys.stderr.isatty() else self._lines() as show:

            def update(done: float, steps: float) -> None:
                elapsed = max(time.monotonic() - began, 1e-9)
                if done > 0:
                    left = duration_text(max(total - before - done, 0) / done * elapsed)
                    show((before + done) / total, f"{steps / elapsed:.3g} steps/s, {left} left")

            yield update

    @contextlib.contextmanager
    def _lines(self) -> Iterator[Callable[[float, str], None]]:
        began, due = time.monotonic(), 5.0

        def show(fraction: float, text: str) -> None:
            nonlocal due
            if (elapsed := time.monotonic() - began) >= due:
                due = elapsed + min(max(elapsed / 4, 10), 600)
                self.say(f"{fraction:6.1%}  {text}")

        yield show


def _write(line: str) -> None:
    with contextlib.suppress(OSError):  # a log on a full disk is no reason to lose the run
        print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def _bar() -> Iterator[Callable[[float, str], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = BarColumn(), TaskProgressColumn(), "{task.description}"
    with Progress(
        *columns, console=Console(stderr=True), transient=True, auto_refresh=False
    ) as bar:
        task = bar.add_task("", total=1)
        yield lambda fraction, text: bar.update(
            task, completed=fraction, description=text, refresh=True
        )
