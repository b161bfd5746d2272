"""What SIGTERM, SIGUSR1 and Ctrl-C do to a run.

While all the work is on disk, as it is before a case's first step, a signal ends the run at once.
While there is unsaved work, the signal is only noted. The ranks then finish their round, write a
checkpoint and stop, and no further signal interrupts that.

This module is imported before anything slow, so it must import nothing slow itself.
"""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator

from rfbm_hpc.errors import EXIT_CONTINUE

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


def exception_for(name: str) -> BaseException:
    """Return the exception with which the signal of this name ends a Python program."""
    return KeyboardInterrupt() if name == "SIGINT" else SystemExit(EXIT_CONTINUE)


class StopSignals:
    """The stop signals that one process receives during a run.

    Attributes
    ----------
    received : str or None
        The name of the latest signal, such as "SIGTERM".
    owns_process : bool
        Whether a signal ends the run by exiting the process, and not by an exception.
    before_exit : callable
        Called with the signal's name just before the process is ended at once. It may run on
        another thread and in the middle of any other code, so it must not take locks.
    """

    def __init__(self) -> None:
        self.received: str | None = None
        self.before_exit: Callable[[str], None] = lambda name: None
        self._deferred = False
        self.owns_process = False
        self._switching = threading.RLock()

    def defer(self) -> None:
        """Only note signals from now on, because there is about to be unsaved work."""
        with self._switching:
            self._deferred = True

    def stop_at_once(self) -> None:
        """Let signals end the run at once from now on, because all the work is on disk."""
        self._deferred = False
        if self.received:
            self._handle(signal.Signals[self.received])

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        """Handle the signals within this block. Python allows that only on the main thread."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        before = {n: signal.signal(n, self._handle) for n in STOP_SIGNALS if on_main_thread}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def own_process(self) -> None:
        """Handle the signals from now on, and exit the process where otherwise we would raise.

        Python runs a handler only between the main thread's instructions, and one call into the
        compiler or MPI can last many seconds. So a second thread also listens for the signals.
        """
        self.owns_process = True
        reading, writing = os.pipe()
        os.set_blocking(writing, False)
        signal.set_wakeup_fd(writing)  # Python writes the number of each signal here, at once
        for number in STOP_SIGNALS:
            signal.signal(number, self._handle)

        def listen() -> None:
            while True:
                if (number := os.read(reading, 1)[0]) in STOP_SIGNALS:
                    self._handle(number)

        threading.Thread(target=listen, daemon=True).start()

    def release_process(self) -> None:
        """Undo `own_process`, so that the signals have their usual effect."""
        if self.owns_process:
            signal.set_wakeup_fd(-1)
            for number in STOP_SIGNALS:
                usual = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
                signal.signal(number, usual)
            self.owns_process = False

    def _handle(self, number: int, _frame: object = None) -> None:
        self.received = name = signal.Signals(number).name
        with self._switching:  # so that no step begins while the process is being ended
            if self._deferred:
                return
            if not self.owns_process:
                raise exception_for(name)
            try:
                self.before_exit(name)
            finally:
                os._exit(EXIT_CONTINUE)


OF_COMMAND = StopSignals()
"""The signals of the `rfbm-hpc` process. A run that a Python program starts has its own."""


def for_a_run() -> StopSignals:
    """Return the command's signals if this process is the command, and otherwise new ones."""
    return OF_COMMAND if OF_COMMAND.owns_process else StopSignals()
