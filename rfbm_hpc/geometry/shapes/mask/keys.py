"""The keys of a mask's [domain] table, and the types of key that other tables share with it."""

import contextlib
from collections.abc import Iterator
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.readers.files import ReadError
from rfbm_hpc.readers.frames import is_orientation
from rfbm_hpc.readers.units import NANOMETRES, unit_name
from rfbm_hpc.schema import (
    Number,
    Positive,
    Table,
    Text,
    axis_number,
    count,
    keyword,
    list_of,
    positive,
    spelling,
    whole_number,
)

Label = int | str
MOST_BARRIERS = 1000


def _label(value: Any) -> Label:
    if isinstance(value, str) and value.strip() and not value.strip().isdecimal():
        return value.strip()
    with contextlib.suppress(ValueError):
        if abs(number := whole_number(value)) < 2**63:
            return number
    raise ValueError("must hold whole numbers, or acronyms of the ontology in quotes")


def parse_labels(value: Any) -> tuple[Label, ...]:
    return list_of(_label, value)


def _barriers(value: Any) -> tuple[tuple[Label, ...], ...]:
    is_list = isinstance(value, list | tuple)
    if not is_list or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in value):
        raise ValueError('must be a list of pairs of structures, as in [["CTX", "BS"], [512, 688]]')
    if len(value) > MOST_BARRIERS:
        raise ValueError(f"must be at most {MOST_BARRIERS:,} pairs; name larger structures")
    return tuple(map(parse_labels, value))


def _pixel_size(value: Any) -> tuple[float, ...] | str:
    if not isinstance(value, str):
        sides = list_of(positive, value)
        if max(sides) > 1e6 * min(sides):
            raise ValueError("must not differ between the axes by more than a million times")
        return sides
    if spelling(value) != "file":
        raise ValueError('must be a number, a list with one for each axis, or "file"')
    return "file"


def _unit(value: Any) -> str:
    if not isinstance(value, str) or not (name := unit_name(value)):
        raise ValueError("must be one of " + ", ".join(f'"{unit}"' for unit in NANOMETRES))
    return name


def _orientation(value: Any) -> str:
    if not isinstance(value, str) or not is_orientation(value.upper()):
        raise ValueError(
            'must say where x, y and z grow to, with one of R and L, A and P, and S and I, as in "RAS"'
        )
    return value.upper()


def _column(value: Any) -> str | int:
    if (isinstance(value, str) and value.strip()) or (type(value) is int and value >= 0):
        return value.strip() if isinstance(value, str) else value
    raise ValueError(
        'must hold names of columns or their numbers from 0, as in ["X", "Y"] or [1, 2]'
    )


Columns = Annotated[tuple[str | int, ...], BeforeValidator(lambda value: list_of(_column, value))]
Labels = Annotated[tuple[Label, ...], BeforeValidator(parse_labels)]
Channel = Annotated[int, count(0, 2**31)]
Unit = Annotated[str, BeforeValidator(_unit)]


@contextlib.contextmanager
def blaming(key: str) -> Iterator[None]:
    """Report a file that cannot be read, or does not fit in memory, as a fault of the deck's `key`."""
    try:
        yield
    except ReadError as error:
        raise BadKeyError(key, str(error)) from None
    except MemoryError:
        raise BadKeyError(
            key, "does not fit in memory; crop it, lower its resolution or allow more memory"
        ) from None


class Slice(Table):
    """One section of a volume. The two other axes, in order, become x and y."""

    axis: Annotated[int, BeforeValidator(axis_number)]
    """The axis that the section cuts across: "x", "y" or "z"."""
    index: Annotated[int, count(0, 2**31)] | None = None
    """The section's index in the file along that axis, from 0. Give this or `position`."""
    position: Number | None = None
    """The section's coordinate along that axis, in the deck's unit. It needs `frame = "file"`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.at_most_one_of("index", "position")
        if not self.given("index", "position"):
            raise BadKeyError("index", "is missing; give it, or a position")
        return self


class MaskKeys(Table):
    file: Text
    """The image or volume, relative to the deck; or the folder or zip of contours or of a
    BrainGlobe atlas.
    """
    pixel_size: Annotated[tuple[float, ...] | str, BeforeValidator(_pixel_size)] = (1.0,)
    """The side of a pixel in the deck's unit: one number, one for each axis, or "file" for the
    file's calibration. "file" needs `unit`, and `noise.sigma` or `noise.K`.
    """
    unit: Unit | None = None
    """The unit of every length in the deck, `sigma` too: nm, um, mm, cm, m or inch. Without it
    lengths have no unit, and by default count pixels.
    """
    file_unit: Unit | None = None
    """The unit of the file's calibration, where it names none or a wrong one. Without it the file's
    own is used.
    """
    channel: Channel | None = None
    """Which channel, time frame or layer, from 0. It is needed if the file has several."""
    tone: Annotated[str, keyword("bright", "dark")] = Field("bright", alias="inside")
    """Whether the tissue is "bright" or "dark"."""
    threshold: Number | None = None
    """Bright tissue is above this value, and dark tissue at or below it. Without it every label but
    0 is tissue, and a picture is cut at the middle of its range.
    """
    labels: Labels | None = None
    """The labels that are tissue, by id or by acronym. Without it all but 0 are."""
    exclude_labels: Labels | None = None
    """The labels that are not tissue, by id or by acronym. Here as elsewhere, "root (unassigned)"
    means the voxels of a structure that belong to none of its parts.
    """
    barriers: Annotated[tuple[tuple[Label, ...], ...], BeforeValidator(_barriers)] | None = None
    """Up to 1,000 pairs of structures, as in [["CTX", "BS"]]. Wherever the two touch, a step that
    would cross is refused, whatever the wall's rule and test are.
    """
    ontology: Text | None = None
    """A file with the tree of structures. Labels may then be acronyms, and include their
    descendants. Without it, the names that the image or atlas brings are used.
    """
    slice: Slice | None = None
    """One section of a volume, as in `{axis = "z", index = 200}`. Without it the whole volume is
    walked.
    """
    frame: Annotated[str, keyword("file")] | None = None
    """With "file", positions are the file's world coordinates, converted to `unit`. Without it they
    go along the file's own axes, from the corner of its first voxel.
    """
    orientation: Annotated[str, BeforeValidator(_orientation)] | None = None
    """Where x, y and z grow to, as in "RAS", for a file that does not say or is wrong. It turns
    figures, and moves no coordinate. Without it the file's own is used.
    """
    section_spacing: Positive | None = None
    """The distance between the sections of a stack of contours, in the deck's unit. Without it, 12."""

    @model_validator(mode="before")
    @classmethod
    def _frame_implies_the_files_pixels(cls, keys: Any) -> Any:
        return {"pixel_size": "file", **keys} if "frame" in keys else keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.at_most_one_of("labels", "threshold")
        if self.tone == "dark" and self.labels is not None:
            raise BadKeyError("inside", "does not apply where labels say what is tissue; remove it")
        if self.orientation and not self.frame:
            raise BadKeyError("orientation", 'applies only with frame = "file"; remove it')
        if self.file_unit and self.pixel_size != "file":
            raise BadKeyError("file_unit", 'applies only with pixel_size = "file"; remove it')
        return self
