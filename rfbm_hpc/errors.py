"""Failures that are reported as a message and an exit status, never as a traceback."""

EXIT_CONTINUE = 75  # stopped early with a good checkpoint; EX_TEMPFAIL in sysexits.h


class RfbmError(Exception):
    """Something went wrong that the user can act on."""

    exit_status = 1


class InputError(RfbmError, ValueError):
    """The deck, a file that it names or the command line is wrong."""

    exit_status = 2


class FormulaError(InputError):
    """A formula has no value where a particle went. The walk's latest stretch of steps is undone."""


class BadKeyError(InputError):
    """One key of a deck table is wrong. The key is relative to the table that raises this."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(key, message)
        self.key, self.message = key, message

    def __str__(self) -> str:
        return f"{self.key}: {self.message}"
