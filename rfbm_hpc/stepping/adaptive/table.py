"""The deck's [adaptive] table, and what the adaptive walk cannot do."""

import math
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, StrictBool

from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.jit import Point
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.langevin import DynamicsTable
from rfbm_hpc.model.walls import WallTable
from rfbm_hpc.noise.table import NoiseTable
from rfbm_hpc.schema import Table, number

WIDEST = 1e14  # in units of σ; at such a wall a double still resolves σ/64
_OR_FIXED = "or remove [adaptive]"


def _tolerance(value: Any) -> float:
    if not 0 <= number(value) <= 0.5:
        raise ValueError("must be from 0, which is exact, to 0.5; 0.1 is usual")
    return float(value)


def extent(domain: Domain) -> float:
    """Return the largest size of a coordinate that a wall has."""
    return float(np.abs(domain.bounds[np.isfinite(domain.bounds)]).max(initial=0))


class AdaptiveTable(Table):
    """The [adaptive] table. With it, even empty, the walk skips the steps that cannot matter."""

    tolerance: Annotated[float, BeforeValidator(_tolerance)] = 0.0
    """How long a block of steps that meets a wall may be, as a share of how far the walk spreads
    before its next sample. 0 is exact. Above 0 it needs the stuck rule; 0.1 is usual.
    """
    wall_shift: StrictBool = True
    """Whether the walls are moved inwards for a block, by the mean distance that its steps reach
    beyond its end. Without that, the bias of a tolerance is many times larger.
    """

    def conflicts(
        self,
        domain: Domain,
        noise: NoiseTable,
        wall: WallTable,
        force: ForceTable,
        start: Point | None,
        dynamics: DynamicsTable | None,
    ) -> Iterator[tuple[tuple[str, ...], str]]:
        """Yield each key of the deck that the adaptive walk cannot work with, and the reason."""
        sigma = noise.step_size
        if noise.method not in ("auto", "tree"):
            yield (
                ("noise", "method"),
                f'blocks of steps need method = "tree"; set that, {_OR_FIXED}',
            )
        elif refusal := noise.conflict_with_tree():
            yield ("noise", refusal.key), refusal.message
        if noise.distribution != "gaussian":
            yield (
                ("noise", "distribution"),
                f"only Gaussian steps have known sums; use those, {_OR_FIXED}",
            )
        for name in force.given("potential", "formula"):
            yield (
                ("force", name),
                f"acts at every step, so none can be skipped; remove it, {_OR_FIXED}",
            )
        if wall.soft:
            yield (
                ("wall", "rule"),
                f"soft walls act from afar, so no block is free; use a hard rule, {_OR_FIXED}",
            )
        if dynamics:
            yield (
                ("dynamics",),
                f"friction acts at every step, so none can be skipped; remove the table, {_OR_FIXED}",
            )
        if wall.logistic:
            yield (
                ("wall", "rule"),
                f"the logistic rule acts from afar, and at every step; use a hard rule, {_OR_FIXED}",
            )
        if max(extent(domain), math.hypot(*start or ())) > WIDEST * sigma:
            key = ("domain",) if extent(domain) > WIDEST * sigma else ("start",)
            yield (
                key,
                f"reaches beyond {WIDEST:g} steps of sigma = {sigma:g}, where positions are too "
                f"coarse; make it smaller",
            )
        if (
            self.tolerance
            and domain.has_walls
            and (reason := self._not_projectable(domain, sigma, wall))
        ):
            yield ("adaptive", "tolerance"), f"above 0, {reason}; or set it to 0"

    @staticmethod
    def _not_projectable(domain: Domain, sigma: float, wall: WallTable) -> str | None:
        """Return why blocks cannot be projected onto this domain, or None if they can."""
        if domain.obstacles:
            return "a block could pass an obstacle unseen; remove them"
        if not hasattr(domain.geometry(), "convex_within"):
            return f"a block could pass a barrier of this {domain.shape} unseen; use a smooth shape"
        if not wall.projects:
            return 'a block is projected onto the domain, which is the stuck rule; set wall.rule = "stuck"'
        if wall.tests_end_points and domain.warnings(sigma, True) != domain.warnings(sigma, False):
            return 'blocks are stopped by a barrier that single steps jump; set wall.test = "path"'
        return None
