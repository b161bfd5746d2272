"""Runs the continuum decks, then writes the table of validation.md and the README's figure.

    python docs/validate.py FOLDER

Results are kept in FOLDER, and finished ones are not run again.
"""

import argparse
import io
import math
from pathlib import Path
from typing import NamedTuple

from PIL import Image

import rfbm_hpc
from rfbm_hpc.analysis.fitting.record import with_error
from rfbm_hpc.deck.deck import Deck

DOCS = Path(__file__).resolve().parent
DECKS = DOCS.parent / "input_decks"
BEGIN, END = "<!-- validate.py writes this table. -->\n", "<!-- End of the table. -->\n"
# By deck: how near the theory a value is to be, and the combined error allowed at any angle.
TARGETS = {
    "interval": (0.01, None),
    "drift": (0.02, None),
    "disk": (0.02, None),
    "sphere": (0.02, None),
    "ring": (0.02, None),
    "square": (0.03, None),
    "cuboid": (0.06, None),
    "sector_tips": (0.03, 0.02),
    "cone_tips": (0.06, 0.05),
}
DEPLETED_TIP = 0.06  # in place of those at α < 1, where few particles reach a tip or corner


class Target(NamedTuple):
    within: float | None
    error: float | None


def target_of(name, fit):
    within, error = TARGETS[name]
    if within >= 0.03 and fit.values["noise.alpha"] < 1:
        return Target(DEPLETED_TIP, None)
    return Target(None if fit.theory is None else within, error)


def verdict(fit, target):
    combined = math.hypot(fit.error, fit.systematic)
    if target.within and not abs(fit.exponent - fit.theory) <= target.within:
        return "**missed**"
    if target.error and not combined <= target.error:
        return "**error too large**"
    return (
        "met, but the error is larger" if target.within and not combined <= target.within else "met"
    )


def row(name, fit):
    target = target_of(name, fit)
    alpha, _, angle = fit.case.removeprefix("alpha=").partition(",angle=")
    place = f"{angle}°" if angle else "" if fit.measure in ("wall", name) else fit.measure
    return [
        f"{name}, {place}" if place else name,
        alpha,
        "" if fit.theory is None else f"{fit.theory:.3f}",
        with_error(fit.exponent, fit.error) + "†" * bool(fit.warnings),
        f"{fit.systematic:.3f}",
        str(target.within or ""),
        verdict(fit, target),
    ]


def alpha_of(fit):
    return fit.values["noise.alpha"]


def table(fits):
    header = ["deck", "α", "theory", "measured", "systematic", "target", "verdict"]
    rows = [row(name, fit) for name in TARGETS for fit in sorted(fits[name], key=alpha_of)]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in [header, ["---"] * len(header), *rows])


def save(figure, name):
    """With a palette, which makes the file a third the size."""
    figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    with Image.open(picture) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(DOCS / "images" / name, optimize=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the results are kept")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    def run(name):
        path = DECKS / f"{name}.toml"
        return rfbm_hpc.run(path, output=folder / Deck(path).output)

    fits = {name: rfbm_hpc.fit(run(f"continuum/{name}")) for name in TARGETS}
    save(rfbm_hpc.plot(run("decades"))["wall"], "decades.png")
    page = DOCS / "method/validation.md"
    head, _, rest = page.read_text(encoding="utf-8").partition(BEGIN)
    page.write_text(head + BEGIN + table(fits) + END + rest.partition(END)[2], encoding="utf-8")


if __name__ == "__main__":
    main()
