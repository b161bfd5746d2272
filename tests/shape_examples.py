"""One or more [domain] tables for each shape, about 10 across. The generic tests run over them."""

import numpy as np

from rfbm_hpc.geometry.shape import with_defaults
from rfbm_hpc.geometry.shapes import SHAPES

EXAMPLES = {
    "free": {"shape": "free", "dimensions": 3},
    "half_line": {"shape": "half_line"},
    "interval": {"shape": "interval", "length": 10},
    "rectangle": {"shape": "box", "lengths": [12, 7]},
    "cuboid": {"shape": "box", "lengths": [6, 8, 11]},
    "box_8": {"shape": "box", "lengths": [8, 9, 10, 11, 8, 9, 10, 11]},
    "disk": {"shape": "disk", "radius": 5},
    "sphere": {"shape": "sphere", "radius": 5},
    "ring": {"shape": "ring", "radius": 6, "inner_radius": 2},
    "ellipse": {"shape": "ellipse", "semi_axes": [7, 4]},
    "sector_15": {"shape": "sector", "radius": 20, "opening_angle": 15},
    "sector_180": {"shape": "sector", "radius": 6, "opening_angle": 180},
    "sector_240": {"shape": "sector", "radius": 6, "opening_angle": 240},
    "sector_360": {"shape": "sector", "radius": 6, "opening_angle": 360},
    "cone_30": {"shape": "cone", "radius": 12, "half_angle": 30},
    "cone_90": {"shape": "cone", "radius": 6, "half_angle": 90},
    "cone_135": {"shape": "cone", "radius": 6, "half_angle": 135},
    "cone_180": {"shape": "cone", "radius": 6, "half_angle": 180},
    "star": {"shape": "star", "radius": 8, "inner_radius": 3},
    "star_40": {"shape": "star", "points": 40, "radius": 8, "inner_radius": 6},
    "polygon": {
        "shape": "polygon",
        "vertices": [[-4, -4], [8, -5], [8, 1], [2, 1], [2, 7], [-4, 7]],
        "holes": [[[-3, -3], [-1, -3], [-2, 2]], [[3, -3], [3, -1], [6, -1], [6, -3]]],
    },
}


def build(table):
    return SHAPES[table["shape"]](**table)


def geometry(domain):
    return with_defaults(domain.geometry())


BOUNDED = [name for name, table in EXAMPLES.items() if np.isfinite(build(table).volume)]
WALLED = [name for name, table in EXAMPLES.items() if build(table).walls]


def points_around(domain, count, seed=1):
    """Evenly spread over somewhat more than the domain."""
    low, high = np.clip(domain.bounds, -20, 20).T
    margin = 0.6 / domain.ndim * (high - low)
    return np.random.default_rng(seed).uniform(low - margin, high + margin, (count, domain.ndim))


def start_inside(domain):
    return {"uniform": True} if np.isfinite(domain.volume) else {"position": [1.0] * domain.ndim}
