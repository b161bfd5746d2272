"""Runs the small decks, then writes the tables of validation.md and the figures in images/.

    python docs/validate.py FOLDER [DECK...]

Results are kept in FOLDER, and finished ones are not run again. Naming decks only runs them.
"""

import argparse
import io
import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

import rfbm_hpc
from rfbm_hpc.analysis.fitting import theory
from rfbm_hpc.analysis.fitting.fits import examine
from rfbm_hpc.analysis.fitting.record import Fit, with_error
from rfbm_hpc.analysis.measurement import measurements
from rfbm_hpc.deck.deck import Deck
from rfbm_hpc.store.stored import Stored

DOCS = Path(__file__).resolve().parent
DECKS = DOCS.parent / "input_decks"
MARK = "<!-- validate.py writes all that follows. -->\n"


class Row(NamedTuple):
    case: str
    quantity: str
    expected: float | None
    value: float
    error: float
    fit: Fit | None = None


def exponent_rows(stored, against_time):
    for name in stored.case.measures:
        fit = (found := examine(measurements(stored)[name])) and found.fit
        if fit and (fit.kind == "moments") == against_time:
            symbol = {"moments": "α", "survival": "survival exponent"}.get(fit.kind, "κ")
            quantity = symbol if name == fit.kind else f"{symbol}, {name}"
            yield Row(fit.case or "", quantity, fit.theory, fit.exponent, fit.error, fit)


def kappas(stored):
    return exponent_rows(stored, against_time=False)


def alphas(stored):
    return exponent_rows(stored, against_time=True)


def scaled_plateau(stored):
    fit, uniform = examine(measurements(stored)["moments"]).fit, stored.case.noise.alpha == 1
    yield Row(
        fit.case, "A", 1 / 12 if uniform else None, fit.scaled_plateau, fit.scaled_plateau_error
    )


def plateau_in_potential(stored):
    noise, potential = stored.case.noise, stored.case.force.potential
    fit, k, c, expected = (
        examine(measurements(stored)["moments"]).fit,
        potential.stiffness,
        potential.power,
        None,
    )
    if c == 2:
        expected = theory.harmonic_mean_square(noise.alpha, noise.step_size, k * noise.dt)
    elif noise.alpha == 1:  # Boltzmann's density is exp(−U/K)
        temperature = noise.step_size**2 / (2 * noise.dt)
        expected = (c * temperature / k) ** (2 / c) * math.gamma(3 / c) / math.gamma(1 / c)
    yield Row(fit.case, "stationary ⟨x²⟩", expected, fit.plateau, fit.plateau_error)


def free_mean_square(stored):
    """Against the sum over the steps' covariance, which binary and uniform steps bend by an arcsine."""
    case, moments = stored.case, stored.file["measure/moments"]
    if case.domain.shape != "free":
        return
    steps = case.run.steps
    gaussian = case.noise.correlation.covariance(steps).clip(-1, 1)
    covariance = {
        "gaussian": gaussian,
        "binary": np.arcsin(gaussian) * 2 / np.pi,
        "uniform": np.arcsin(gaussian / 2) / (2 * np.pi),
    }[case.noise.distribution] * case.noise.step_size**2
    exact = 2 * (steps - np.arange(steps)) @ covariance - steps * covariance[0]
    measured = moments["mean_square"][-1], moments["mean_square_error"][-1]
    yield Row(case.name, f"⟨x²⟩ at step {steps:,}", exact, *measured)


def distance_from_elastic(stored):
    if stored.case.name != "elastic":
        with rfbm_hpc.open_result(stored.path.with_stem("elastic")) as elastic:
            gap = (
                elastic["trajectories"].position - stored.file["measure/trajectories/position"][()]
            )
        quantity = "mean distance from the elastic path, in σ"
        yield Row(stored.case.name, quantity, None, round(float(abs(gap).mean()), 2), math.nan)


# By deck: what makes its rows, and which of `plot`'s figures to show.
SECTIONS = {
    "small/half_line": ([alphas, kappas], "wall_distance_scaled"),
    "small/mean_square": ([alphas, scaled_plateau], "moments"),
    "small/harmonic": ([plateau_in_potential], "moments"),
    "small/snapshots": ([], "grid"),
    "small/interval_scaling": ([kappas], "grid_scaled"),
    "small/interval_kappa": ([kappas], "wall_distance_scaled"),
    "small/wall_trajectories": ([distance_from_elastic], "trajectories"),
    "small/wall_rules": ([kappas], "wall_distance"),
    "small/soft_wall_sizes": ([kappas], "wall_distance"),
    "small/quartic": ([plateau_in_potential], "grid"),
    "small/square": ([kappas], "grid"),
    "small/ring_and_star": ([], "grid"),
    "small/disk": ([kappas], "wall_distance_scaled"),
    "small/ring": ([kappas], "all_walls"),
    "small/sector_maps": ([], "grid"),
    "small/sector_tips": ([kappas], "tip_alpha=1.6_scaled"),
    "small/cuboid_and_sphere": ([kappas], "all_walls"),
    "small/cone_tips": ([kappas], "tip_alpha=1.6_scaled"),
    "small/brain": ([], "grid_optical"),
    "tempering": ([alphas, free_mean_square, kappas], "moments"),
    "step_distributions": ([free_mean_square, kappas], "wall_distance"),
    "absorbing": ([kappas], "survival"),
}

# The deck, case and quantity; and the tolerance, where None stands for three errors.
TARGETS = [
    *(("small/interval_kappa", f"alpha={alpha}", "κ", 0.03) for alpha in (0.8, 1.2, 1.6, 1.8)),
    ("small/interval_kappa", "alpha=1.8,length=1e7", "κ", 0.03),
    ("small/disk", "alpha=0.8,radius=400", "κ", 0.05),
    ("small/disk", "alpha=1.6,radius=100000", "κ", 0.05),
    ("small/cuboid_and_sphere", "sphere,alpha=0.8,radius=400", "κ", 0.05),
    ("small/cuboid_and_sphere", "sphere,alpha=1.6,radius=100000", "κ", 0.05),
    ("small/square", "alpha=1.6", "κ, corner", 0.12),
    ("small/sector_tips", "alpha=1.6,angle=90", "κ, tip", 0.12),
    ("small/sector_tips", "alpha=1.6,angle=180", "κ, tip", 0.12),
    ("small/cone_tips", "alpha=1.6,angle=90", "κ, tip", 0.12),
    ("small/mean_square", "alpha=1.0", "A", None),
    *(("absorbing", f"alpha={alpha}", "survival exponent", 0.03) for alpha in (0.8, 1.4)),
]


def verdict(row, tolerance):
    off = abs(row.value - row.expected)
    if not off <= (tolerance or 3 * row.error):
        return "**missed**; see the [trend](#the-trend-in-size)"
    if tolerance and not row.error < tolerance / 3:
        return "**error too large**"
    return "met, by less than one error" if tolerance and off + row.error > tolerance else "met"


def table(header, lines):
    rows = [header, ["---"] * len(header), *lines]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def number(value, digits):
    return f"{value:.{digits}g}" if value < 10 ** (digits - 1) else f"{value:,.0f}"


def cells(row):
    expected = "" if row.expected is None else number(row.expected, 4)
    measured = with_error(row.value, row.error) if math.isfinite(row.value) else "no fit"
    return [row.case.replace(",", ", "), row.quantity, expected, measured]


def fit_cells(fit):
    if fit is None:
        return ["", "", ""]
    shift = f"{fit.range_shift:.3f}" if math.isfinite(fit.range_shift) else ""
    warnings = "; ".join(warning.split(":")[0].split(" (")[0] for warning in fit.warnings)
    low, high = (number(end, 3) for end in fit.range)
    return [f"{low} to {high}", shift, warnings]


def targets(rows):
    lines = []
    for name, case, quantity, tolerance in TARGETS:
        (row,) = (row for row in rows[name] if (row.case, row.quantity) == (case, quantity))
        stem, limit = Path(name).name, str(tolerance or "3 errors")
        lines.append([f"[{stem}](#{stem})", *cells(row), limit, verdict(row, tolerance)])
    header = ["deck", "case", "quantity", "expected", "measured", "tolerance", "verdict"]
    return f"\n## Targets\n\n{table(header, lines)}"


def trend(rows):
    by_alpha = {}
    for row in rows["small/interval_scaling"] + rows["small/interval_kappa"]:
        with Stored(row.fit.file) as stored:
            alpha, length = stored.case.noise.alpha, stored.case.domain.size
        by_alpha.setdefault(alpha, {})[length] = with_error(row.value - row.expected, row.error)
    alphas = sorted(alpha for alpha, found in by_alpha.items() if len(found) > 1)
    lengths = sorted({length for alpha in alphas for length in by_alpha[alpha]})
    lines = [[f"{size:,.0f}", *(by_alpha[a].get(size, "") for a in alphas)] for size in lengths]
    text = "\n## The trend in size\n\nThe measured κ minus 2/α − 2, on intervals of length L.\n\n"
    return text + table(["L", *(f"α = {alpha}" for alpha in alphas)], lines)


def section(name, rows, image):
    result = Deck(DECKS / f"{name}.toml").output
    text = f"\n## {Path(name).name}\n\n`rfbm-hpc input_decks/{name}.toml`, then "
    text += f"`rfbm-hpc fit {result}` and " * any(math.isfinite(row.error) for row in rows)
    text += f"`rfbm-hpc plot {result}`.\n\n"
    if rows:
        header = ["case", "quantity", "expected", "measured", "range", "shift", "warning"]
        lines = [[*cells(row), *fit_cells(row.fit)] for row in rows]
        used = [i for i in range(len(header)) if any(line[i] for line in lines)]
        text += table([header[i] for i in used], [[line[i] for i in used] for line in lines]) + "\n"
    return text + f"![the figure {SECTIONS[name][1]}](images/{image.name})\n"


def is_complete(path, case):
    if not path.exists():
        return False
    with Stored(path) as stored:
        return stored.state == "complete" and stored.settings == case.settings


def run(folder, name):
    """Whether the deck is complete afterwards."""
    deck = Deck(DECKS / f"{name}.toml")
    if all(is_complete(folder / deck.output_of(i), deck.case(i)) for i in deck.select()):
        return True
    print(f"running {name}", file=sys.stderr)
    command = [sys.executable, "-m", "rfbm_hpc", "run", deck.path, "--quiet"]
    return subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL).returncode == 0


def results(folder, name):
    deck = Deck(DECKS / f"{name}.toml")
    return [folder / deck.output_of(index) for index in deck.select()]


def rows_of(folder, name):
    rows = []
    for path in results(folder, name):
        with Stored(path) as stored:
            rows += [row for make in SECTIONS[name][0] for row in make(stored)]
    return rows


def draw(folder, name):
    """Curves get a palette, which makes the file a third the size; a map would show bands."""
    picture, path = io.BytesIO(), DOCS / "images" / f"{Path(name).name}.png"
    files, figure = results(folder, name), SECTIONS[name][1]
    with rfbm_hpc.open_result(files[0]) as first:
        measures = [measure for measure in first if figure.startswith(measure)]
    sheet = rfbm_hpc.plot(files, measures or None)[figure]
    sheet.savefig(picture, format="png", dpi=100)
    with Image.open(picture) as image:
        small = image.convert("RGB")
    if not any(ax.images for ax in sheet.axes):
        small = small.quantize(256, Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)
    return path


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the results are kept")
    parser.add_argument("decks", nargs="*", metavar="DECK", help="only run these, e.g. small/disk")
    parser.add_argument("--jobs", "-j", type=int, default=2, help="decks at a time (default 2)")
    arguments = parser.parse_args()
    if arguments.jobs < 1 or not set(arguments.decks) <= SECTIONS.keys():
        parser.error(f"--jobs must be 1 or more, and the decks among {', '.join(SECTIONS)}")
    folder, names = arguments.folder, arguments.decks or list(SECTIONS)
    folder.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(arguments.jobs) as pool:
        done = list(pool.map(lambda name: run(folder, name), names))
    if failed := [name for name, complete in zip(names, done, strict=True) if not complete]:
        sys.exit(f"not complete: {', '.join(failed)}")
    if arguments.decks:
        return
    (DOCS / "images").mkdir(exist_ok=True)
    images = [draw(folder, name) for name in SECTIONS]
    rows = {name: rows_of(folder, name) for name in SECTIONS}
    page = DOCS / "validation.md"
    head = page.read_text(encoding="utf-8").partition(MARK)[0]
    body = "".join(map(section, rows, rows.values(), images))
    page.write_text(head + MARK + targets(rows) + trend(rows) + body, encoding="utf-8")


if __name__ == "__main__":
    main()
