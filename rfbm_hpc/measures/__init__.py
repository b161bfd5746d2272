"""The measurements. Each file holds a kind's deck table, what it adds up and its estimates."""

from rfbm_hpc.measures.base import Measure
from rfbm_hpc.measures.by_lag.displacements import Displacements
from rfbm_hpc.measures.by_lag.time_average import TimeAverage
from rfbm_hpc.measures.densities.angular import Angular
from rfbm_hpc.measures.densities.cut import Cut
from rfbm_hpc.measures.densities.grid import Grid
from rfbm_hpc.measures.densities.radial import Radial
from rfbm_hpc.measures.densities.regions import Regions
from rfbm_hpc.measures.densities.wall_distance import WallDistance
from rfbm_hpc.measures.in_time.average import Average
from rfbm_hpc.measures.in_time.exits import Exits
from rfbm_hpc.measures.in_time.moments import Moments
from rfbm_hpc.measures.in_time.population import LogPopulation, Population
from rfbm_hpc.measures.in_time.survival import Survival
from rfbm_hpc.measures.in_time.trajectories import Trajectories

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
}
