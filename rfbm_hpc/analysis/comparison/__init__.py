"""Compares the densities of a result or a sweep with a micrograph, or with a table by structure.

`picture` and `table` gather the data and the densities. `table` also holds the model of how its data
depend on a density, and `microscope` holds that model for a picture. `least_squares` fits a model to one
density, `ranking` fits it to a whole sweep, and `record` holds the outcome. The method is described in
docs/method/comparing.md.
"""

import math
import numbers
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from rfbm_hpc.analysis.comparison.picture import PictureOptions, compare_with_picture
from rfbm_hpc.analysis.comparison.record import Cases, Comparison
from rfbm_hpc.analysis.comparison.table import compare_with_table
from rfbm_hpc.errors import InputError
from rfbm_hpc.memory import bytes_text, node_memory, process_limit
from rfbm_hpc.readers import measured
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.formats import has_image_signature
from rfbm_hpc.store.stored import Stored

__all__ = ["Comparison", "checked_options", "compare"]

_SPREADSHEETS = (".xlsx", ".xls", ".ods", ".numbers")


def compare(
    results: list[Path | Stored],
    data: str | os.PathLike[str],
    measure: str | None,
    columns: str | Iterable[str | int] | None,
    options: PictureOptions,
) -> Comparison:
    """Compare results with the data in a file. `rfbm_hpc.compare` describes the arguments."""
    if not isinstance(data, str | os.PathLike):
        raise InputError(f"give the path of an image or a table, and not a {type(data).__name__}")
    path = Path(data)
    if path.suffix.lower() in _SPREADSHEETS:
        raise InputError(f"{path}: is a spreadsheet; export it as CSV")
    # This much tells a table from a picture. It is all of a table, or else shows that it is too long.
    beginning = _read(path, measured.MOST_BYTES + 1)
    if columns is None and not _is_table(beginning):
        return compare_with_picture(Cases(results), measure, path, _read(path), options)
    if options != PictureOptions(options.stain):
        raise InputError(
            f"{path} is a table; --blur, --rim, --channel and --slice are for pictures"
        )
    columns = columns.split(",") if isinstance(columns, str) else columns
    named = [] if columns is None else [str(column) for column in columns]
    return compare_with_table(Cases(results), measure, path, beginning, named)


def _read(path: Path, most: float = math.inf) -> bytes:
    """Return up to `most` bytes of a file. Raise InputError if those exceed half of the memory."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: is not a file")
        size, room = int(min(path.stat().st_size, most)), min(node_memory(), process_limit())
        if size > room / 2:
            raise InputError(
                f"{path}: has {bytes_text(size)}, and there are {bytes_text(room)} of memory; crop "
                f"it, lower its resolution or allow more memory"
            )
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _is_table(content: bytes) -> bool:
    try:
        return not has_image_signature(content) and measured.is_table(content)
    except ReadError:  # The reader of images says what is wrong.
        return False


def checked_options(
    stain: Any, channel: Any, blur: Any, rim: Any, slices: Any, thickness: Any
) -> PictureOptions:
    """Turn the arguments of `rfbm_hpc.compare` into `PictureOptions`, or raise InputError."""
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
