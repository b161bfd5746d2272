"""The deck's [start] table. A particle's start depends only on the seed and its number."""

import math
from typing import Self

import numpy as np
from pydantic import model_validator

from rfbm_hpc.domains.base import Domain
from rfbm_hpc.errors import BadKeyError, InputError
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.noise.philox import fill_uniform
from rfbm_hpc.schema import Flag, Table, Vector

_MOST_ATTEMPTS = 10**5


class StartTable(Table):
    position: Vector | None = None
    uniform: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.uniform and self.position is not None:
            raise BadKeyError("uniform", "cannot be given together with position; keep one of them")
        return self

    def resolved(self, domain: Domain, inputs: Inputs) -> Self:
        """The start with the shape's default filled in, checked against the shape."""
        if self.uniform or (self.position is None and domain.starts_uniformly):
            if math.isinf(domain.volume):
                raise BadKeyError("uniform", "needs a bounded domain; give a position")
            return self.model_copy(update={"uniform": True})
        position = self.position or domain.origin
        if len(position) != domain.ndim:
            raise BadKeyError(
                "position", f"must have one number for each of the {domain.ndim} axes"
            )
        if not domain.geometry().contains(position):
            raise BadKeyError("position", f"is outside the {domain.shape}; choose a point inside")
        return self.model_copy(update={"position": position})

    def points(self, domain: Domain, seed: int, first: int, count: int) -> np.ndarray:
        """The starts of `count` particles from `first` on."""
        points = np.empty((count, domain.ndim))
        if self.position is not None:
            points[:] = self.position
            return points
        waiting = np.arange(count)
        for attempt in range(_MOST_ATTEMPTS):
            uniform = np.empty((waiting.size, domain.ndim + 1))
            fill_uniform(uniform, seed, first + waiting, attempt)
            points[waiting] = domain.spread(uniform)
            waiting = waiting[~domain.inside(points[waiting])]
            if not waiting.size:
                return points
        raise InputError("start.uniform: the domain is too thin to draw points in; give a position")
