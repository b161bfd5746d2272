"""Compares the densities of a result or a sweep with a micrograph, or with a table by structure.

`picture` and `table` gather the data and the densities. `table` also holds the model of how its data
depend on a density, and `microscope` holds that model for a picture. `least_squares` fits a model to one
density, `ranking` fits it to a whole sweep, and `record` holds the outcome. The method is described in
docs/method/comparing.md.
"""

import math
import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rfbm_hpc.analysis.comparison.picture import PictureOptions, compare_with_picture
from rfbm_hpc.analysis.comparison.record import Cases, Comparison
from rfbm_hpc.analysis.comparison.table import compare_with_table
from rfbm_hpc.errors import InputError
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import has_image_signature
from rfbm_hpc.readers.measured import is_table
from rfbm_hpc.store.stored import Stored

__all__ = ["Comparison", "compare"]

_SPREADSHEETS = (".xlsx", ".xls", ".ods", ".numbers")


def compare(
    results: list[Path | Stored],
    data: str | os.PathLike[str],
    measure: str | None,
    columns: str | Sequence[str | int] | None,
    **picture_options: Any,
) -> Comparison:
    """Compare results with the data in a file. `rfbm_hpc.compare` describes the arguments."""
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"give the path of an image or a table, and not a {type(data).__name__}")
    path, options = Path(data), _checked_options(**picture_options)
    if path.suffix.lower() in _SPREADSHEETS:
        raise InputError(f"{path}: is a spreadsheet; export it as CSV")
    try:
        if not path.is_file():
            raise InputError(f"{path}: is not a file")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if columns is None and not _is_table(content):
        return compare_with_picture(Cases(results), measure, path, content, options)
    if options != PictureOptions(options.stain):
        raise InputError(
            f"{path} is a table; --blur, --rim, --channel and --slice are for pictures"
        )
    named = columns.split(",") if isinstance(columns, str) else [str(one) for one in columns or ()]
    return compare_with_table(Cases(results), measure, path, content, named)


def _is_table(content: bytes) -> bool:
    try:
        return not has_image_signature(content) and is_table(content)
    except ReadError:  # The reader of images says what is wrong.
        return False


def _checked_options(
    stain: Any, channel: Any, blur: Any, rim: Any, slices: Any, thickness: Any
) -> PictureOptions:
    if stain not in ("dark", "bright"):
        raise InputError(f'stain = {stain!r}: must be "dark" or "bright"')
    if channel is not None and not (isinstance(channel, numbers.Integral) and int(channel) >= 0):
        raise InputError(f"channel = {channel!r}: must be a whole number from 0")
    cut = None
    if slices:
        try:
            ((axis, position),) = dict(slices).items()
            cut = str(axis).strip().lower(), float(position)
        except (TypeError, ValueError):
            raise InputError("--slice: needs one axis and one position, such as y=4200") from None
    elif thickness is not None:
        raise InputError("--thickness: applies to a section of a volume; give --slice too")
    lengths = {"blur": blur, "rim": rim, "thickness": thickness}
    for name, length in lengths.items():
        if length is not None and not (
            isinstance(length, numbers.Real) and 0 <= float(length) < math.inf
        ):
            raise InputError(f"--{name} {length!r}: must be a length in the deck's unit, from 0")
    lengths = {name: None if length is None else float(length) for name, length in lengths.items()}
    return PictureOptions(stain, None if channel is None else int(channel), cut=cut, **lengths)
