"""The measurements, and `KINDS`, which lists them by their name in a deck.

Each kind has one file, with its deck table, the kernel that adds up its samples, and its estimates.
`base.py` and `plan.py` say what a kind must provide, and `histogram.py` what all histograms share.
"""

from rfbm_hpc.measures.angular import Angular
from rfbm_hpc.measures.average import Average, LogPopulation, Population
from rfbm_hpc.measures.base import Measure
from rfbm_hpc.measures.cut import Cut
from rfbm_hpc.measures.displacements import Displacements
from rfbm_hpc.measures.exits import Exits
from rfbm_hpc.measures.grid import Grid
from rfbm_hpc.measures.moments import Moments
from rfbm_hpc.measures.radial import Radial
from rfbm_hpc.measures.regions import Regions
from rfbm_hpc.measures.survival import Survival
from rfbm_hpc.measures.time_average import TimeAverage
from rfbm_hpc.measures.trail import Trail
from rfbm_hpc.measures.trajectories import Trajectories
from rfbm_hpc.measures.wall_distance import WallDistance

KINDS: dict[str, type[Measure]] = {
    "moments": Moments,
    "grid": Grid,
    "radial": Radial,
    "wall_distance": WallDistance,
    "cut": Cut,
    "angular": Angular,
    "trajectories": Trajectories,
    "survival": Survival,
    "exits": Exits,
    "regions": Regions,
    "population": Population,
    "log_population": LogPopulation,
    "average": Average,
    "time_average": TimeAverage,
    "displacements": Displacements,
    "trail": Trail,
}
