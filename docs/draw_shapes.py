"""Draws docs/images/shapes.png from the shapes' own outlines and a short walk in each.

python docs/draw_shapes.py
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import rfbm_hpc
from rfbm_hpc.geometry.shapes import SHAPES

WALL, WALK, ANGLE = "#222222", "#4c9bd1", "#c4451c"
# Each shape's keys, and for each wall a point on it and a place for its name.
PANELS = {
    "half_line": ({}, {"left": ((0, 150), (25, 190))}),
    "interval": (
        {"length": 100},
        {"left": ((-50, 150), (-75, 190)), "right": ((50, 150), (77, 190))},
    ),
    "box": (
        {"lengths": [100, 70]},
        {
            "x_low": ((-50, 0), (-70, 14)),
            "x_high": ((50, 0), (72, 14)),
            "y_low": ((0, -35), (14, -52)),
            "y_high": ((0, 35), (14, 52)),
        },
    ),
    "disk": ({"radius": 50}, {"outer": ((40, 30), (60, 50))}),
    "ring": (
        {"radius": 50, "inner_radius": 22},
        {"outer": ((40, 30), (60, 50)), "inner": ((0, -22), (0, 0))},
    ),
    "ellipse": ({"semi_axes": [65, 35]}, {"outer": ((39, 28), (60, 50))}),
    "sector": (
        {"radius": 50, "opening_angle": 240},
        {"outer": ((40, 30), (60, 50)), "side": ((-15, 26), (-45, 12))},
    ),
    "star": ({"radius": 55, "inner_radius": 24}, {"outer": ((7, 37), (40, 50))}),
    "polygon": (
        {
            "vertices": [[-50, -45], [50, -45], [50, 5], [10, 15], [-5, 50], [-50, 35]],
            "holes": [[[-32, -28], [15, -28], [-22, 15]]],
        },
        {"outer": ((30, 10), (50, 40)), "inner": ((-8, -28), (-14, -14))},
    ),
    "sphere": ({"radius": 50}, {"outer": ((40, 30), (60, 50))}),
    "cone": (
        {"radius": 95, "half_angle": 35},
        {"outer": ((36, 85), (62, 102)), "side": ((-20, 28), (-48, 14))},
    ),
}


def walk(domain, steps):
    deck = {
        "run": {"particles": 1, "steps": steps},
        "noise": {"alpha": 1.2, "sigma": 2},
        "domain": domain,
        "measure": {"trajectories": {"particles": 1}},
    }
    with tempfile.TemporaryDirectory() as folder:
        result = rfbm_hpc.run(deck, output=Path(folder, "walk.h5"), quiet=True)
        return result["trajectories"].position.values[0]


def seen(points):
    """Three dimensions are seen from the side and a little from above, with z upwards."""
    tilt = [[0.94, -0.07], [0.34, 0.19], [0, 0.98]]
    return points @ tilt if points.shape[1] == 3 else points


def mark_angle(axes, low, high, radius, name, place):
    angle = np.radians(np.linspace(low, high, 100))
    axes.plot(radius * np.cos(angle), radius * np.sin(angle), color=ANGLE, lw=1.8)
    axes.text(*place, name, color=ANGLE, ha="center", va="center")


def draw(axes, shape, keys, walls):
    domain = SHAPES[shape](shape=shape, **keys)
    path = walk({"shape": shape, **keys}, 300 if domain.ndim == 1 else 1500)
    if domain.ndim == 1:
        axes.plot(path[:, 0], np.arange(len(path)), color=WALK, lw=0.7)
        axes.vlines(np.ravel(domain.outline()), 0, len(path), color=WALL)
        axes.set_xlim((-20, 160) if shape == "half_line" else (-90, 90))
        axes.set_box_aspect(0.85)
    else:
        axes.plot(*seen(path).T, color=WALK, lw=0.4, alpha=0.7)
        for line in domain.outline():
            axes.plot(*seen(line).T, color=WALL, lw=1.2)
        middle = 48 if shape == "cone" else 0
        axes.set(xlim=(-80, 80), ylim=(middle - 68, middle + 68), aspect="equal")
    if shape not in ("ring", "polygon"):
        axes.plot(0, 0, "o", color=WALL, ms=4)
    for wall in domain.walls:
        line = {"arrowstyle": "-", "color": WALL, "lw": 0.6}
        axes.annotate(wall, *walls[wall], arrowprops=line, ha="center", va="center")
    if shape == "sector":
        mark_angle(axes, -120, 120, 12, "opening_angle", (-42, -6))
    if shape == "cone":
        axes.plot([0, 0], [0, 45], "--", color=ANGLE, lw=1)
        mark_angle(axes, 55, 90, 28, "half_angle", (42, 20))
    directions = ("x →, time ↑", "x →, y ↑", "z ↑")[domain.ndim - 1]
    axes.set_title(f"{shape}  ({directions})")
    axes.set_axis_off()


if __name__ == "__main__":
    figure, grid = plt.subplots(3, 4, figsize=(11, 7.6), layout="constrained")
    for axes, (shape, (keys, walls)) in zip(grid.flat, PANELS.items(), strict=False):
        draw(axes, shape, keys, walls)
    for axes in grid.flat[len(PANELS) :]:
        axes.set_axis_off()
    figure.savefig(Path(__file__).parent / "images/shapes.png", dpi=100)
