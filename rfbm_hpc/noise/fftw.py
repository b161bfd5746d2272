"""FFTW plans that round the same way in every process."""

from collections.abc import Callable

import numpy as np


def aligned(shape: tuple[int, ...], dtype: type = np.complex64) -> np.ndarray:
    import pyfftw

    return pyfftw.zeros_aligned(shape, dtype, n=64)


def plan(source: np.ndarray, target: np.ndarray, direction: str = "FORWARD") -> Callable[[], None]:
    """An unnormalised transform of each row. Callers keep their shapes fixed.

    Measured plans differ from run to run, and FFTW would reuse one that the calling program has
    made, so its wisdom is set aside meanwhile.
    """
    import pyfftw

    wisdom = pyfftw.export_wisdom()
    pyfftw.forget_wisdom()
    try:
        flags = ("FFTW_ESTIMATE",)
        return pyfftw.FFTW(source, target, direction=f"FFTW_{direction}", flags=flags).execute
    finally:
        pyfftw.import_wisdom(wisdom)
