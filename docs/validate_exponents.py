"""Runs the decks in input_decks/exponents/, then writes their tables and figure for validation.md.

    python docs/validate_exponents.py FOLDER

Results are kept in FOLDER, and finished ones are not run again.
"""

import argparse
import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from validate import DECKS, DOCS, save

import rfbm_hpc
from rfbm_hpc.deck.deck import Deck

BEGIN, END = (
    "<!-- validate_exponents.py writes these tables. -->\n",
    "<!-- End of its tables. -->\n",
)
ALPHAS = {0.8: ("o", "#0072B2"), 1.6: ("s", "#D55E00")}
ANGLES = {"sector": "opening_angle", "cone": "half_angle", "survival": "opening_angle"}


def short(value, error):
    """Such as 1.368(3), with the error rounded up to a number from 2 to 20."""
    digits = -math.floor(math.log10(error / 2))
    return f"{value:.{digits}f}({math.ceil(error * 10**digits)})".replace("-", "−")


def cell(fit):
    return short(fit.exponent, fit.combined_error) + "†" * bool(fit.warnings)


def curve(fits, name, alpha):
    """Return the fits of one deck and α by their angles, in order."""
    own = (fit for fit in fits[name] if fit.values["noise.alpha"] == alpha)
    return dict(sorted((fit.values[f"domain.{ANGLES[name]}"], fit) for fit in own))


def conjectured(alpha, angle):
    return (1 - alpha / 2) * 180 / angle


def markdown(header, rows):
    return "".join(f"|{'|'.join(cells)}|\n" for cells in [header, ["-"] * len(header), *rows])


def walk_survival(result):
    """Return θ from the slopes over two ranges of time, whose bias falls as t^−H, with its error."""
    (early,), (late,) = (rfbm_hpc.fit(result, range=[t, 16 * t]) for t in (32, 512))
    beyond = 1 / (16 ** (result.settings["noise"]["alpha"] / 2) - 1)
    theta = -late.exponent - beyond * (late.exponent - early.exponent)
    return theta, math.hypot((1 + beyond) * late.error, beyond * early.error)


def tables(fits, walks):
    wall = sorted(fits["wall"], key=lambda fit: fit.values["noise.alpha"])
    rows = [
        [f"{fit.values['noise.alpha']:g}", cell(fit), f"{fit.theory:.4f}".replace("-", "−")]
        for fit in wall
    ]
    first = markdown(["α", "κ at a wall", "2/α − 2"], rows)
    header, columns = [], []
    for name, title in ("sector", "κ"), ("survival", "θ"), ("cone", "κ"):
        if name != "survival":
            header.append(name)
            columns.append([f"{angle:g}°" for angle in curve(fits, name, 0.8)])
        for alpha in ALPHAS:
            header.append(f"{title}, α = {alpha}")
            columns.append([cell(fit) for fit in curve(fits, name, alpha).values()])
    second = markdown(header, zip(*columns, strict=True))
    rows = []
    for result in walks.values():
        angle = result.settings["domain"]["opening_angle"]
        found = short(*walk_survival(result)), cell(curve(fits, "survival", 0.8)[angle])
        rows.append([f"{angle:g}°", *found, f"{conjectured(0.8, angle):g}"])
    third = markdown(["θ at α = 0.8", "ordinary walk", "solver", "conjecture"], sorted(rows))
    return "\n".join([first, second, third])


def figure(fits):
    drawn = Figure(figsize=(8.4, 6.2), layout="constrained")
    wall, survival, sector, cone = drawn.subplots(2, 2).flat
    alphas = np.linspace(0.28, 2, 100)
    wall.plot(alphas, 2 / alphas - 2, "k--", lw=0.8, label=r"$2/\alpha - 2$")
    points = [(f.values["noise.alpha"], f.exponent, f.combined_error) for f in fits["wall"]]
    wall.errorbar(*zip(*points, strict=True), fmt="o", c="#009E73", ms=4, label="solver")
    wall.set(xlabel=r"$\alpha$", ylabel=r"$\kappa$", title="a wall")
    for ax, name in (sector, "sector"), (cone, "cone"), (survival, "survival"):
        exact = []
        for alpha, (marker, colour) in ALPHAS.items():
            found = curve(fits, name, alpha)
            unit = conjectured(alpha, np.array(list(found))) if ax is survival else 1
            columns = [(fit.exponent, fit.combined_error, fit.theory) for fit in found.values()]
            value, error, theory = np.array(columns, float).T / unit
            look = {"fmt": f"{marker}-", "c": colour, "lw": 0.8, "ms": 4}
            ax.errorbar(list(found), value, error, label=rf"$\alpha = {alpha}$", **look)
            exact += zip(found, theory, strict=True)
        ax.plot(*zip(*exact, strict=True), "k+", ms=12, zorder=1, label="exact")
        ax.axhline(1 if ax is survival else 0, c="0.6", lw=0.6, zorder=0)
        ax.set(xlabel="opening angle $\\Theta$  [degrees]", xticks=range(0, 361, 90))
    sector.set(ylabel=r"$\kappa$", title="the tip of a sector")
    cone.set(ylabel=r"$\kappa$", title="the tip of a cone", xlabel="half angle  [degrees]")
    cone.set(xticks=range(0, 181, 45), xlim=(0, 180))
    survival.set(ylabel=r"$\theta$ over the conjecture", title="survival in an absorbing sector")
    for ax in drawn.axes:
        ax.legend(frameon=False)
    return drawn


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the results are kept")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    def run(name):
        path = DECKS / f"exponents/{name}.toml"
        return rfbm_hpc.run(path, output=folder / Deck(path).output)

    fits = {name: rfbm_hpc.fit(run(name)) for name in ("wall", *ANGLES)}
    save(figure(fits), "exponents.png")
    written = tables(fits, run("survival_walk"))
    page = DOCS / "method/validation.md"
    head, _, rest = page.read_text(encoding="utf-8").partition(BEGIN)
    page.write_text(head + BEGIN + written + END + rest.partition(END)[2], encoding="utf-8")


if __name__ == "__main__":
    main()
