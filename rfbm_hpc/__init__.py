"""Reflected fractional Brownian motion. Importing this loads nothing heavy and starts no MPI."""

from typing import TYPE_CHECKING, Any

from rfbm_hpc.errors import InputError, RfbmError

if TYPE_CHECKING:
    from rfbm_hpc.api import (
        combine,
        compare,
        exponent,
        fgn,
        fit,
        open_result,
        paths,
        plot,
        regions,
        run,
    )

__version__ = "2.0.0"
__all__ = [
    "InputError",
    "RfbmError",
    "combine",
    "compare",
    "exponent",
    "fgn",
    "fit",
    "open_result",
    "paths",
    "plot",
    "regions",
    "run",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import importlib

    return getattr(importlib.import_module("rfbm_hpc.api"), name)


def __dir__() -> list[str]:
    return __all__
