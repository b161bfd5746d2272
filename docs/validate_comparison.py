"""Measures how often the intervals of `compare` cover the truth, and prints the table of validation.md.

    python docs/validate_comparison.py FOLDER

Each truth is a run of its own, with a random α between the swept ones. Pictures and tables are made up
from it, and compared with one of several sweeps. Runs are kept in FOLDER, and are not run again.
"""

import argparse
import runpy
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import rfbm_hpc

SECTION = Path(__file__).resolve().parent.parent / "input_decks/section/draw.py"
ALPHAS, DECAYS = [1.2, 1.4, 1.6, 1.8], [0.25, 0.5, 1, 2]
PARENTS, CHILDREN = 8, 6  # of the made-up ontology
TRUTHS_PER_SWEEP = 4
PICTURES = ("absorbing stain", "saturating camera", "fluorescence", "blotchy stain")


def write_atlas(folder: Path) -> None:
    """Write the sample section with 95 × 82 pixels, and divide it into random structures."""
    tissue = runpy.run_path(str(SECTION))["draw"]()[2::4, 2::4] > 0
    rng, labels = np.random.default_rng(0), np.zeros(tissue.shape, np.uint8)

    def divided(places: np.ndarray, count: int) -> np.ndarray:
        centres = rng.choice(places, count, replace=False)
        return np.linalg.norm(places[:, np.newaxis] - centres, axis=2).argmin(axis=1)

    places, lines = np.argwhere(tissue), ["id,parent,acronym", "1,,root"]
    parent_of = divided(places, PARENTS)
    for parent in range(PARENTS):
        own, first = places[parent_of == parent], 10 * (parent + 1)
        labels[tuple(own.T)] = first + 1 + divided(own, CHILDREN)
        lines += [f"{first},1,S{first}"]
        lines += [f"{first + n},{first},S{first + n}" for n in range(1, CHILDREN + 1)]
    np.save(folder / "atlas.npy", labels)
    (folder / "ontology.csv").write_text("\n".join(lines) + "\n")


def deck(folder: Path, seed: int, particles: int, **tables: Any) -> dict[str, Any]:
    files = {"file": str(folder / "atlas.npy"), "ontology": str(folder / "ontology.csv")}
    return {
        "run": {"particles": particles, "steps": "2^13", "seed": seed},
        "domain": {"shape": "mask", **files},
        "start": {"position": [47.5, 40.5]},
        "measure": {"grid": {}, "regions": {}},
        **tables,
        "noise": {"sigma": 0.4, **tables.get("noise", {})},
    }


def picture(
    density: np.ndarray, tissue: np.ndarray, kind: str, rng: np.random.Generator
) -> np.ndarray:
    """Return a made-up micrograph of a density that has the mean 1, by row and column.

    Its blur is up to 2 pixels, its light varies by about ±25%, and its noise is 1% to 4% of the brightest
    tissue. The background may be darker or lighter than unstained tissue.
    """
    blur, beta, background = rng.uniform(0, 2), rng.uniform(0.15, 0.8), rng.uniform(-0.3, 0.3)

    def blurred(values: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(values, blur, mode="nearest")

    if kind == "blotchy stain":  # by about ±15%
        density = density * np.exp(ndimage.gaussian_filter(rng.normal(size=tissue.shape), 2))
    if kind == "fluorescence":
        image = blurred(np.where(tissue, 0.1 + 0.1 * density, 0.05))
    elif kind == "saturating camera":
        image = 0.1 + 0.9 * np.exp(-beta * blurred(density)) + background * blurred(1.0 - tissue)
    else:
        image = blurred(np.where(tissue, 0.1 + 0.9 * np.exp(-beta * density), 1 + background))
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in tissue.shape), indexing="ij")
    angle, (left, up) = rng.uniform(0, 2 * np.pi), rng.uniform(-0.3, 0.3, 2)
    light = np.exp(-rng.uniform(0, 0.2) * ((x - left) ** 2 + (y - up) ** 2))
    light *= (
        1
        + 0.15 * (np.cos(angle) * x + np.sin(angle) * y)
        + 0.03 * np.sin(3 * x + angle) * np.cos(2 * y)
    )
    noise = rng.uniform(0.01, 0.04) * image[tissue].max()
    return light * image + rng.normal(0, noise, tissue.shape)


def table(truth: Any, depth: int, with_errors: bool, rng: np.random.Generator) -> str:
    """Return a made-up table of the structures at a depth, with errors of 3% to 8%, as CSV."""
    found = rfbm_hpc.regions(truth, depth=depth)
    shares = rng.uniform(0.03, 0.08, len(found))
    values = 70 * found["relative_density"].to_numpy() * rng.lognormal(0, shares)
    rows = [
        ("structure", "value", "error"),
        *zip(found["name"], values, values * shares, strict=True),
    ]
    return "".join(",".join(map(str, row[: 2 + with_errors])) + "\n" for row in rows)


def density_of(truth: Any, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return a run's density in the tissue over its mean, and the tissue, by row and column."""
    tissue = np.load(folder / "atlas.npy") > 0
    density = truth["grid"].probability.values.T * tissue
    return density / density[tissue].mean(), tissue


class Study:
    """The outcomes of comparisons, as (truth, verdict) by the name of the table's row."""

    def __init__(self, folder: Path, seed: int, particles: int) -> None:
        self.folder, self.seed, self.particles = folder, seed, particles
        self.rng = np.random.default_rng(seed)
        self.outcomes: dict[str, list[tuple[float, dict[str, Any]]]] = defaultdict(list)
        self.false_gains: list[bool] = []
        folder.mkdir(parents=True, exist_ok=True)
        write_atlas(folder)

    def run(self, number: int, **tables: Any) -> Any:
        seed = 10_000 * self.seed + number
        output = self.folder / (f"sweep_{seed}" if "sweep" in tables else f"truth_{seed}.h5")
        return rfbm_hpc.run(
            deck(self.folder, seed, self.particles, **tables), output=output, quiet=True
        )

    def compare_picture(
        self, sweep: Any, density: np.ndarray, tissue: np.ndarray, kind: str
    ) -> Any:
        np.save(path := self.folder / "picture.npy", picture(density, tissue, kind, self.rng))
        return rfbm_hpc.compare(sweep, path, stain="bright" if kind == "fluorescence" else "dark")

    def hard_walls(self, number: int) -> None:
        sweep = self.run(number // TRUTHS_PER_SWEEP, sweep={"noise.alpha": ALPHAS})
        alpha = round(self.rng.uniform(1.25, 1.75), 3)
        truth = self.run(1000 + number, noise={"alpha": alpha})
        density, tissue = density_of(truth, self.folder)
        found = {kind: self.compare_picture(sweep, density, tissue, kind) for kind in PICTURES}
        for depth, count in ((1, PARENTS), (2, PARENTS * CHILDREN)):
            for errors in (True, False):
                (path := self.folder / "table.csv").write_text(
                    table(truth, depth, errors, self.rng)
                )
                name = f"{count} structures, {'with' if errors else 'no'} errors"
                found[name] = rfbm_hpc.compare(sweep, path)
        for name, comparison in found.items():
            self.outcomes[name].append((alpha, comparison.best["noise.alpha"]))
        self.false_gains.append(
            self.compare_picture(sweep, 1.0 * tissue, tissue, PICTURES[0]).beats_null
        )

    def soft_walls(self, number: int) -> None:
        wall, keys = (
            {"rule": "soft", "amplitude": 0.5},
            {"noise.alpha": ALPHAS, "wall.decay": DECAYS},
        )
        sweep = self.run(2000, wall=wall, sweep=keys)
        alpha, decay = (
            round(self.rng.uniform(1.25, 1.75), 3),
            round(2 ** self.rng.uniform(-1.7, 0.7), 3),
        )
        truth = self.run(3000 + number, wall={**wall, "decay": decay}, noise={"alpha": alpha})
        best = self.compare_picture(sweep, *density_of(truth, self.folder), PICTURES[0]).best
        self.outcomes["soft walls, α"].append((alpha, best["noise.alpha"]))
        self.outcomes["soft walls, λ"].append((decay, best["wall.decay"]))

    def rows(self) -> list[str]:
        """Return the table. Only intervals with two ends count; the rest are the verdicts without one."""
        lines = ["|data|trials|intervals|covering|median width|below 0.4|", "|-|-|-|-|-|-|"]
        for name, outcomes in self.outcomes.items():
            ends = np.array([(truth, best["low"], best["high"]) for truth, best in outcomes], float)
            truth, low, high = ends[np.isfinite(ends).all(axis=1)].T
            covering, widths = ((low <= truth) & (truth <= high)).sum(), high - low
            median = f"{np.median(widths):.2f}" if len(widths) else ""
            narrow = "" if name.endswith("λ") else (widths < 0.4).sum()
            lines.append(f"|{name}|{len(ends)}|{len(widths)}|{covering}|{median}|{narrow}|")
        wrong = [
            truth < (best["low"] or -np.inf) or truth > (best["high"] or np.inf)
            for outcomes in self.outcomes.values()
            for truth, best in outcomes
            if (best["low"] is None) != (best["high"] is None)
        ]
        lines += ["", f"{sum(wrong)} of {len(wrong)} bounds with one end exclude the truth."]
        gains = f"{sum(self.false_gains)} of {len(self.false_gains)}"
        return [*lines, f"{gains} featureless pictures beat the null model."]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--particles", type=int, default=2048)
    parser.add_argument("--truths", type=int, default=24, help="with hard walls")
    parser.add_argument("--soft", type=int, default=8, help="the truths with soft walls")
    parser.add_argument("--verbose", action="store_true", help="print every outcome")
    arguments = parser.parse_args()
    study = Study(arguments.folder.resolve(), arguments.seed, arguments.particles)
    for number in range(arguments.truths):
        study.hard_walls(number)
    for number in range(arguments.soft):
        study.soft_walls(number)
    for name, outcomes in study.outcomes.items() if arguments.verbose else ():
        for truth, best in outcomes:
            print(
                name,
                truth,
                *(f"{best[key]:.3f}" if best[key] else "-" for key in ("value", "low", "high")),
                best["reason"] or "",
            )
    print("\n".join(study.rows()))
