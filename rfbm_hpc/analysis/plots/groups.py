"""The measurements that are drawn together in one figure.

The settings that they share go into the title, and those that tell them apart into the legend.
"""

import functools
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfbm_hpc.analysis.fitting import stationary
from rfbm_hpc.analysis.fitting.extrapolation import DetailedFit
from rfbm_hpc.analysis.fitting.fits import fit_measurement
from rfbm_hpc.analysis.fitting.record import Fit
from rfbm_hpc.analysis.measurement import Measurement
from rfbm_hpc.analysis.plots import text
from rfbm_hpc.analysis.plots.options import Options
from rfbm_hpc.analysis.regions import MeasuredRegions, measured_regions
from rfbm_hpc.analysis.sweeps import given_name
from rfbm_hpc.deck.sweep import leaves
from rfbm_hpc.model.system import MODELS

_PHYSICS = ("domain", "noise", "wall", "force", "start", *MODELS, "interaction", "adaptive")
_EFFORT = ("run.particles", "run.steps", "run.seed", "noise.method")
# A title leaves out these settings, which a reader assumes anyway.
_UNREMARKABLE = {
    "noise.sigma": 1,
    "noise.dt": 1,
    "dynamics.mass": 1,
    "dynamics.temperature": 1,
    "noise.distribution": "gaussian",
    "wall.test": "endpoint",
    "wall.otherwise": "inelastic",
    "adaptive.wall_shift": True,
    "domain.dimensions": 1,
}
_MOST_PARTS = 6
_NEGLIGIBLE_SHARE = 0.001  # A title does not mention a smaller share of samples outside the bins.


@dataclass(eq=False)
class PlotItem(Measurement):
    """A measurement that is to be drawn, with the user's options and its fit."""

    options: Options

    @property
    def density_words(self) -> str:
        """What the dataset `density` of a histogram is."""
        return (self.view.quantities or {}).get("density", "probability density $P$")

    @functools.cached_property
    def detailed_fit(self) -> DetailedFit | None:
        """The fit of its power law, if it has one.

        A range that the user gives holds distances, unless no density is drawn at all.
        """
        applies = bool(self.view.law and not self.view.law.place) == self.options.range_is_of_times
        return fit_measurement(self, self.options.fit_range if applies else None)

    @property
    def fit(self) -> Fit | None:
        return self.detailed_fit.fit if self.detailed_fit else None

    @functools.cached_property
    def is_too_early(self) -> bool:
        return stationary.is_too_early(self)

    @functools.cached_property
    def regions_to_outline(self) -> MeasuredRegions:
        return measured_regions(self.stored)

    @functools.cached_property
    def share_outside(self) -> float:
        """The largest share of a histogram's samples that fell in no bin; 0 if it is not known."""
        return float(np.nan_to_num(self["outside"]).max()) if "outside" in self.group else 0.0

    @property
    def length_unit(self) -> str | None:
        """The unit of length for labels, or None if it is the deck's own and has no name."""
        if unit := self.keys.get("domain.unit"):
            return "µm" if unit == "um" else text.literal(unit)
        if not self.case.domain.is_image:
            in_steps = self.case.noise.step_size == 1 and not self.case.dynamics
            return r"$\sigma$" if in_steps and not self.case.wall.logistic else None
        if self.case.domain.bounds[:, 0].any():  # Contours are not measured in pixels.
            return None
        return "px" if np.all(np.equal(self.keys.get("domain.pixel_size", 1), 1)) else None

    @property
    def density_dimensions(self) -> int:
        """The power of length in the volume of a bin."""
        return self.view.dimensions or self.case.domain.ndim

    @functools.cached_property
    def keys(self) -> dict[str, Any]:
        """The stored deck by dotted key, simplified for labels.

        A list of one number, or the equal sides of a cube, become that number. Keys that only repeat
        others are left out.
        """
        keys = {".".join(path): value for path, value in leaves(self.stored.settings)}
        if centres := keys.pop("domain.obstacles.centers", None):
            keys["domain.obstacles.count"] = len(centres)
        for key in [key for key in keys if re.fullmatch(r"wall\.\w+\.\w+", key)]:
            of_all_walls = keys.get(f"wall.{key.rpartition('.')[2]}")
            if keys[key] == of_all_walls:
                del keys[key]
        if "wall.rule" in keys and keys["wall.rule"] not in (*self.case.wall.rules, "periodic"):
            del keys["wall.rule"]
        for patch in keys.pop("wall.patch", ()):
            shown = [key for key in ("rule", "radius", "probability") if key in patch]
            keys |= {f"wall.{patch['name']}.{key}": patch[key] for key in shown}
        for key, value in keys.items():
            if isinstance(value, list):
                distinct = set(map(str, value)) if _is_size(key) else value
                keys[key] = value[0] if len(distinct) == 1 else value
        return keys

    @functools.cached_property
    def numbers(self) -> dict[str, float]:
        """The numbers among `keys`, and among the swept keys as the deck spelt them, like `noise.hurst`."""
        return {k: v for k, v in (self.swept | self.keys).items() if type(v) in (int, float)}

    def setting(self, key: str) -> str:
        """Format one key with its value, for a title or a legend."""
        unit = self.length_unit if key == "noise.sigma" and self.case.domain.is_image else None
        return " ".join(filter(None, [text.setting(key, self.keys[key]), unit]))

    @functools.cached_property
    def given_name(self) -> str:
        """The name that the deck's author gave the case, without the parts that a sweep added."""
        return given_name(self.case.name)


class PlotGroup(Sequence[PlotItem]):
    """The measurements in one figure. `missing` counts the deck's cases that have not begun."""

    def __init__(self, members: Sequence[PlotItem], missing: int = 0) -> None:
        self.members, self.missing = list(members), missing

    def __getitem__(self, index: Any) -> Any:
        return self.members[index]

    def __len__(self) -> int:
        return len(self.members)

    def part(self, members: Sequence[PlotItem]) -> "PlotGroup":
        """Return a group of some of the members."""
        return PlotGroup(members, self.missing)

    def by_alpha(self) -> list["PlotGroup"]:
        """Split the group by α if each α has several members to compare. Otherwise keep it whole."""
        parts: dict[float, list[PlotItem]] = {}
        for item in self:
            parts.setdefault(item.case.noise.alpha, []).append(item)
        apart = len(parts) <= _MOST_PARTS and all(len(part) > 1 for part in parts.values())
        return [self.part(part) for part in parts.values()] if apart else [self]

    def pages(self, most: int) -> Iterator["PlotGroup"]:
        """Split the group into parts of at most this many members."""
        return (self.part(self[start : start + most]) for start in range(0, len(self), most))

    def differ(self, key: str) -> bool:
        """Return whether the members have different values for a key."""
        return any(item.keys.get(key) != self[0].keys.get(key) for item in self)

    def _values(self, key: str) -> set[str]:
        return {repr(item.keys[key]) for item in self if key in item.keys}

    @functools.cached_property
    def physics(self) -> list[str]:
        """The keys that describe the physical system of any member, with the shape and α first."""
        keys = dict.fromkeys(key for item in self for key in item.keys)
        found = [key for key in keys if key.startswith(_PHYSICS) and key not in _EFFORT]
        first = ("domain.shape", "noise.alpha")
        return sorted(found, key=lambda key: first.index(key) if key in first else len(first))

    @functools.cached_property
    def varying(self) -> list[str]:
        """The physical keys in which the members differ."""
        keys = [key for key in self.physics if self.differ(key)]
        noises = [item.case.noise for item in self]
        strengths = [noise.step_size**2 / noise.dt**noise.alpha for noise in noises]
        if math.isclose(min(strengths), max(strengths)):  # Then σ merely follows from α and dt.
            keys = [key for key in keys if key != "noise.sigma"]
        return keys

    @functools.cached_property
    def swept(self) -> str | None:
        """The key against which a side panel shows the fits, if there is one.

        It is a number that the deck varies or, among the results of several decks, any number that differs.
        A key that is varied on its own is preferred. Sizes and the length of the run come last, because
        they are often chosen to suit the other keys.
        """
        own = dict.fromkeys(key for item in self for key in item.swept)
        for keys in (own, (*self.varying, "run.steps")):
            rows = [{key: item.numbers.get(key) for key in keys} for item in self]
            ranks = {key: _rank(key, rows) for key in keys}
            if ranked := {key: rank for key, rank in ranks.items() if rank}:
                return max(ranked, key=ranked.__getitem__)
        return None

    def in_order(self) -> "PlotGroup":
        """Return the group sorted by value if only numbers differ, and otherwise as it is."""
        values = [[item.keys.get(key) for key in self.varying] for item in self]
        if not all(type(value) in (int, float) for row in values for value in row):
            return self
        return self.part([self[i] for i in sorted(range(len(self)), key=values.__getitem__)])

    @functools.cached_property
    def labels(self) -> dict[PlotItem, str]:
        """The legend's entry for each member, with no more words than it takes to tell them apart."""
        parts = {item: self._distinctions(item) for item in self}
        measured = (k for item in self for k in item.swept if k.startswith(f"measure.{item.name}."))
        for key in (*dict.fromkeys(measured), *_EFFORT, None):
            if max(Counter(map(tuple, parts.values())).values()) == 1:
                break
            for item, words in parts.items():
                if key is None:
                    words.append(text.literal(str(item.stored.path.with_suffix(""))))
                elif self.differ(key) and key in item.keys:
                    words.append(item.setting(key))
        for item, words in parts.items():
            if item.stored.state != "complete" and len(self) > 1:
                words.append(_partial(item))
        return {item: ", ".join(words) for item, words in parts.items()}

    def _distinctions(self, item: PlotItem) -> list[str]:
        """Return the words for a member's name, and for the physical keys that set it apart."""
        keys = [k for k in self.varying if _worth_saying(item, k, differs=len(self._values(k)) > 1)]
        named = len({member.given_name for member in self}) > 1 and item.given_name
        if named:
            unique = len({m.stored for m in self if m.given_name == item.given_name}) == 1
            texts = [key for key in keys if isinstance(item.keys[key], str)]
            keys = [
                k for k in keys if not (k in texts and (unique or item.keys[k] in item.given_name))
            ]
        words = [text.literal(item.given_name)] if named else []
        words += [item.setting(key) for key in keys[:5]]
        if len({member.name for member in self}) > 1:
            words.append(text.literal(item.name))
        if not words and self.varying and not item.keys.get(self.varying[0]):
            words.append(f"no {text.symbol(self.varying[0]).removesuffix('.form')}")
        return words

    @property
    def title(self) -> list[str]:
        """The phrases of the title: the settings that all members share, and then the `caveats`."""
        first = self[0]
        effort = () if first.view.form == "exponent" else ("run.particles", "run.steps")
        words = [
            first.setting(key)
            for key in (*self.physics, *effort)
            if not self.differ(key) and _worth_saying(first, key, differs=False)
        ]
        if (outside := max(item.share_outside for item in self)) > _NEGLIGIBLE_SHARE:
            most = "up to " * (len(self) > 1 or np.size(first["outside"]) > 1)
            words.append(f"{most}{100 * outside:.3g}% of the samples lie outside the bins")
        return words + self.caveats

    @property
    def caveats(self) -> list[str]:
        """The phrases that warn a reader. They are shown even in a figure without a title."""
        words = []
        if any(item.stored.state != "complete" for item in self):
            words.append(_partial(self[0]) if len(self) == 1 else "PARTIAL results")
        if any(item.is_too_early for item in self):
            words.append("not stationary yet")
        if self.missing:
            words.append(f"{self.missing} more case{'s' * (self.missing > 1)} not run yet")
        return words

    @property
    def length_unit(self) -> str | None:
        """The unit of length, if all members have the same."""
        units = {item.length_unit for item in self}
        return units.pop() if len(units) == 1 else None

    @property
    def time_label(self) -> str:
        in_steps = all(item.case.noise.dt == 1 for item in self)
        return text.with_unit("time $t$", "steps" if in_steps else None)

    @property
    def size_symbol(self) -> str | None:
        """The symbol R or L, if every member's domain has a finite size to scale by."""
        if not all(math.isfinite(item.case.domain.size) for item in self):
            return None
        return "R" if all("domain.radius" in item.keys for item in self) else "L"


def _rank(key: str, rows: list[dict[str, float | None]]) -> tuple[Any, ...]:
    """Rate a key as the axis of a side panel. A larger tuple is better, and an empty one is unfit.

    `rows` holds the numeric settings of each member. The preferences are those of `PlotGroup.swept`.
    """
    values = [row[key] for row in rows if row[key] is not None]
    if len(set(values)) < 2 or 2 * len(values) <= len(rows):
        return ()
    rest = Counter(
        str([v for k, v in row.items() if k != key and not k.startswith("run.")]) for row in rows
    )
    varies_alone = 2 * sum(count for count in rest.values() if count > 1) > len(rows)
    secondary = _is_size(key) or key.startswith("adaptive.")
    return (
        not key.startswith("run."),
        varies_alone,
        varies_alone or not secondary,
        len(set(values)),
        not secondary,
        "angle" in key,
    )


def _is_size(key: str) -> bool:
    return key.startswith("domain.") and not key.endswith("_angle")


def _partial(item: PlotItem) -> str:
    return f"PARTIAL: {math.floor(100 * item.stored.fraction)}% done"


def _worth_saying(item: PlotItem, key: str, differs: bool) -> bool:
    """Return whether a key deserves a place in a title or, if it `differs`, in a legend."""
    value = item.keys.get(key)
    if value is None or value is False or key in ("domain.vertices", "domain.holes"):
        return False
    if key.startswith("adaptive.") and not item.keys.get("adaptive.tolerance"):
        return key in item.case.values  # The exact adaptive walk is the same physics as the fixed.
    if differs:
        return True
    if item.case.domain.is_image and key.startswith("domain."):
        return key == "domain.file"
    at_origin = key == "start.position" and not np.any(value)
    return not at_origin and value != _UNREMARKABLE.get(key)
