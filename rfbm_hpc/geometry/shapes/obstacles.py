"""Any shape's table, with its obstacles cut out."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.domain import JUMPED_BELOW, PATH_TEST_CURE, Aim, AxisEdges, Domain
from rfbm_hpc.geometry.shapes import obstacles_volumes
from rfbm_hpc.geometry.shapes.obstacles_search import indexed
from rfbm_hpc.geometry.shapes.obstacles_shape import ObstructedShape
from rfbm_hpc.geometry.vectors_round import arc, unit_ball
from rfbm_hpc.jit import Point

_MOST_DRAWS = 10**8
_MOST_OVERLAP = 20  # their volumes together, over that of the box around them
_MOST_CORNERS_IN_SPACE = 10  # obstacles; with more, a lattice is quicker than cutting at each
_OUTLINE_POINTS, _MOST_DRAWN_IN_SPACE = 2**17, 20


class Cut(NamedTuple):
    bare: Domain
    centres: np.ndarray
    radii: np.ndarray


def with_obstacles(domain: Domain, kept: Any = None) -> Domain:
    """The loaded domain with its obstacles, if it has any. A result has `kept` them in datasets."""
    if (table := domain.obstacles) is None:
        return domain
    if domain.ndim not in (2, 3) or np.isinf(domain.bounds).any():
        raise BadKeyError("obstacles", "need a bounded shape of two or three dimensions")
    if table.centers and {len(centre) for centre in table.centers} != {domain.ndim}:
        raise BadKeyError("obstacles.centers", f"must each have {domain.ndim} numbers")
    seed = 1 if table.seed is None else table.seed
    if kept is not None:
        centres = kept["obstacles/centers"][()]
    else:
        centres = np.array(table.centers or _drawn(domain, table.count or 0, seed))
    radii = np.resize(table.radius, len(centres))
    around = np.ptp([centres.T - radii, centres.T + radii], axis=(0, 2)).prod()
    if unit_ball(domain.ndim) * (radii**domain.ndim).sum() > _MOST_OVERLAP * around:
        raise BadKeyError(
            "obstacles.radius",
            f"makes them overlap more than {_MOST_OVERLAP} deep; use smaller ones, or fewer",
        )
    mixed = _blank(type(domain))
    mixed.__setstate__(domain.model_copy().__getstate__())
    mixed.__dict__["_cut"] = Cut(domain, centres, radii)
    return mixed


def _drawn(domain: Domain, count: int, seed: int) -> np.ndarray:
    """Evenly within the domain. NumPy promises that a generator's raw bits never change."""
    bits, (low, high), found = np.random.PCG64(seed), domain.bounds.T, []
    for _ in range(0, _MOST_DRAWS, batch := max(count, 2**12)):
        points = low + (bits.random_raw((batch, domain.ndim)) >> 11) * 2.0**-53 * (high - low)
        found.append(points[domain.inside(points)])
        if sum(map(len, found)) >= count:
            return np.vstack(found)[:count]
    raise BadKeyError("obstacles.count", "cannot be placed in so thin a shape; give centers")


@functools.cache
def _mixed(kind: type[Domain]) -> Any:
    return type(f"{kind.__name__}WithObstacles", (_Obstructed, kind), {"__module__": __name__})


def _blank(kind: type[Domain]) -> Any:
    return object.__new__(_mixed(kind))


class _Obstructed(Domain):
    """Mixed into the shape's class, so that a mask is still a mask."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (type(self.bare),), self.__getstate__()

    @property
    def cut(self) -> Cut:
        return self.__dict__["_cut"]

    @property
    def bare(self) -> Domain:
        return self.cut.bare

    @functools.cached_property
    def _geometry(self) -> ObstructedShape:
        return ObstructedShape(self.bare.geometry(), indexed(*self.cut))

    def geometry(self) -> Any:
        return self._geometry

    @property
    def starts_uniformly(self) -> bool:  # type: ignore[override]
        at_random = self.obstacles is not None and self.obstacles.count is not None
        return self.bare.starts_uniformly or at_random or not self.holds(self.origin)

    @property
    def walls(self) -> tuple[str, ...]:
        return (*self.bare.walls, "obstacles")

    @functools.cached_property
    def volume(self) -> float:
        return obstacles_volumes.free_volume(self)

    def deepest(self, wall: int | None) -> float:
        own = wall == len(self.bare.walls)
        return math.hypot(*np.ptp(self.bounds, axis=1)) if own else self.bare.deepest(wall)

    def holds(self, point: Point) -> bool:
        bare, centres, radii = self.cut
        return bare.holds(point) and bool((((centres - point) ** 2).sum(axis=1) >= radii**2).all())

    def inside(self, points: np.ndarray) -> np.ndarray:
        return Domain.inside(self, points)

    @property
    def corners(self) -> np.ndarray | None:
        (bare, centres, radii), own = self.cut, self.bare.corners
        if own is None or (self.ndim == 3 and len(radii) > _MOST_CORNERS_IN_SPACE):
            return None
        poles = np.multiply.outer(np.vstack([np.eye(bare.ndim), -np.eye(bare.ndim)]), radii)
        return np.vstack([own, *(centres + poles.transpose(0, 2, 1))])

    def grid_volumes(self, kept: AxisEdges, slab: AxisEdges, soft: bool) -> Any:
        whole_cells = soft and len({*kept, *slab}) == self.ndim
        return self.bare.grid_volumes(kept, slab, soft) if whole_cells else None

    def wall_volumes(self, wall: int | None, edges: np.ndarray, soft: bool) -> np.ndarray:
        return obstacles_volumes.wall_volumes(
            self, np.column_stack(self.cut[1:]), wall, edges, soft
        )

    def shell_volumes(self, edges: np.ndarray) -> None:
        return None

    def bundle_volumes(self, bundles: Any) -> None:
        return None

    def projected(self, axes: tuple[int, ...]) -> tuple[Domain, float] | None:
        return Domain.projected(self, axes)

    def default_aim(self, origin: Point | None) -> Aim:
        return self.bare.default_aim(origin)

    def outline(self) -> list[np.ndarray]:
        """In space, each of a few obstacles is three circles; many would hide all else."""
        bare, centres, radii = self.cut
        if self.ndim == 2:
            return self._flat_outline
        circles = [np.insert(arc(1), axis, 0, axis=1) for axis in range(3)]
        few = zip(centres, radii, strict=True) if len(radii) <= _MOST_DRAWN_IN_SPACE else ()
        return [*bare.outline(), *(at + radius * one for at, radius in few for one in circles)]

    @functools.cached_property
    def _flat_outline(self) -> list[np.ndarray]:
        import shapely

        bare, centres, radii = self.cut
        quarter = int(np.clip(_OUTLINE_POINTS // len(radii) // 4, 2, 180))
        disks = shapely.union_all(shapely.buffer(shapely.points(centres), radii, quad_segs=quarter))
        walls = shapely.MultiLineString(bare.outline())
        area = shapely.build_area(shapely.node(shapely.set_precision(walls, 1e-9 * bare.size)))
        lines = shapely.get_parts([walls - disks, disks.boundary & area])
        return [shapely.get_coordinates(line) for line in lines if line.length]

    def default_measures(self) -> dict[str, dict[str, Any]]:
        """Distances are from the shape's own walls: finding the nearest obstacle is slow."""
        measures = {}
        for name, table in self.bare.default_measures().items():
            if table == {"kind": "wall_distance"}:
                for wall in (walls := self.bare.walls):
                    measures[f"{name}_{wall}" if walls[1:] else name] = {**table, "wall": wall}
            elif "axes" not in table:
                measures[name] = table
        return measures

    @property
    def shared_memory(self) -> int:
        return self.bare.shared_memory + 1000 * len(self.cut.radii)

    def datasets(self) -> dict[str, np.ndarray]:
        bare, centres, radii = self.cut
        return {**bare.datasets(), "obstacles/centers": centres, "obstacles/radius": radii}

    def warnings(self, sigma: float, tests_end_points: bool) -> list[str]:
        found = super().warnings(sigma, tests_end_points)
        if tests_end_points and 2 * (least := self.cut.radii.min()) < JUMPED_BELOW * sigma:
            jumps = f"steps of sigma = {sigma:g} will jump obstacles of radius {least:g}"
            return [*found, f"{jumps}. {PATH_TEST_CURE}"]
        return found
