"""FFTW plans that round the same way in every process."""

from collections.abc import Callable

import numpy as np


def aligned(shape: tuple[int, ...], dtype: type = np.complex64) -> np.ndarray:
    """Return an array of zeros that begins on a multiple of 64 bytes, as wide vectors need."""
    import pyfftw

    return pyfftw.zeros_aligned(shape, dtype, n=64)


def plan(source: np.ndarray, target: np.ndarray, direction: str = "FORWARD") -> Callable[[], None]:
    """Return a function that writes the unnormalised transform of each row of `source` to `target`.

    The plan is estimated, because measured plans differ from run to run. FFTW would reuse one
    that the calling program has measured, so its store of plans is set aside meanwhile.
    """
    import pyfftw

    wisdom = pyfftw.export_wisdom()
    pyfftw.forget_wisdom()
    try:
        flags = ("FFTW_ESTIMATE",)
        return pyfftw.FFTW(source, target, direction=f"FFTW_{direction}", flags=flags).execute
    finally:
        pyfftw.import_wisdom(wisdom)
