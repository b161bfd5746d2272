"""The exponent solver against its targets and against the adaptive walk, in seconds of one core.

python benchmarks/exponent.py [targets] [adaptive]
"""

import sys
import tempfile
import time
from pathlib import Path

import rfbm_hpc

TARGETS = [  # α, the place, the error, and the seconds allowed
    *(
        (alpha, place, 0.005, 10)
        for alpha in (0.8, 1.6)
        for place in ({}, *({"sector": angle} for angle in (60, 120, 240, 300)))
    ),
    (0.8, {"cone": 45}, 0.01, 10),
    (0.3, {}, 0.02, 60),
    (0.8, {"sector": 15}, 0.02, 60),
]
WALKS = [  # α, the sector's angle, its radius, log₂ steps and particles
    (0.8, 60, 1e4, 38, 512),
    (0.8, 270, 1e4, 39, 128),
    (1.6, 60, 1e10, 47, 128),
    (1.6, 270, 1e7, 39, 128),
]


def timed(action):
    began = time.process_time()
    return action(), time.process_time() - began


def shown(fit):
    return f"{fit.exponent:7.4f} ± {fit.error:.4f} ± {fit.systematic:.4f}"


def targets():
    for alpha, place, error, allowed in TARGETS:
        fit, seconds = timed(lambda: rfbm_hpc.exponent(alpha, error=error, **place))  # noqa: B023
        where = " ".join(f"{name} {angle}°" for name, angle in place.items()) or "wall"
        met = seconds <= allowed and fit.combined_error <= error
        print(
            f"α = {alpha}, {where:11} to {error:<5}  {shown(fit)}  {seconds:5.1f} s of {allowed}"
            f"{'' if met else '  MISSED'}"
        )


def walked(alpha, angle, radius, power, particles):
    deck = {
        "run": {"particles": particles, "steps": 2**power},
        "noise": {"alpha": alpha},
        "domain": {"shape": "sector", "opening_angle": angle, "radius": radius},
        "wall": {"rule": "stuck"},
        "adaptive": {"tolerance": 0.2},
        "measure": {"tip": {"kind": "radial", "window": ["12.5%", "100%"]}},
    }
    with tempfile.TemporaryDirectory() as folder:
        return rfbm_hpc.fit(rfbm_hpc.run(deck, output=Path(folder, "walk.h5"), quiet=True))[0]


def adaptive():
    """The gain at equal error takes the cost as 1/error². That flatters the walk, whose systematic
    error falls only in a larger sector.
    """
    for alpha, angle, *sizes in WALKS:
        walked(alpha, angle, *sizes[:2], 1)  # to compile
        walk, slow = timed(lambda: walked(alpha, angle, *sizes))  # noqa: B023
        solved, fast = timed(lambda: rfbm_hpc.exponent(alpha, sector=angle, error=0.005))  # noqa: B023
        gain = slow / fast * (walk.combined_error / solved.combined_error) ** 2
        print(
            f"α = {alpha}, sector {angle:3}°  walk {shown(walk)} in {slow:4.1f} s, "
            f"solver {shown(solved)} in {fast:3.1f} s: {gain:,.0f} times less at equal error"
        )


if __name__ == "__main__":
    rfbm_hpc.exponent(1.0, error=1)  # to compile
    for name in sys.argv[1:] or ("targets", "adaptive"):
        {"targets": targets, "adaptive": adaptive}[name]()
