"""The deck's [wall] table, and what each rule does with a step."""

import math
from typing import Annotated, NamedTuple, Self

from pydantic import model_validator

from rfbm_hpc.errors import BadKeyError, InputError
from rfbm_hpc.geometry.domain import Shape
from rfbm_hpc.geometry.vectors import dot, moved
from rfbm_hpc.jit import Point, jitted
from rfbm_hpc.physics.forces import ForceTable
from rfbm_hpc.schema import Positive, Table, keyword

RULES = ("inelastic", "elastic", "stuck", "soft", "absorbing")
INELASTIC, ELASTIC, STUCK, SOFT, ABSORBING = range(len(RULES))
ALIVE, ABSORBED, THROWN_BY_WALL, THROWN_BY_FORCE = range(4)
FARTHEST = 1e45  # no drift or noise within the deck's limits gets here; an unstable force does


class WallRule(NamedTuple):
    """The rule is a number and not a type: few steps meet a wall, and one compilation serves all."""

    rule: int
    whole_path: bool
    amplitude: float
    decay: float
    reach: float  # beyond this distance a wall does not act
    strongest: float  # a push above this means that the explicit step has blown up


class WallTable(Table):
    rule: Annotated[str, keyword(*RULES)] = "inelastic"
    test: Annotated[str, keyword("endpoint", "path")] = "endpoint"
    amplitude: Positive | None = None
    decay: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("amplitude", "decay"):
            if self.soft and not self.given(key):
                raise BadKeyError(key, 'is missing; rule = "soft" needs amplitude and decay')
            if not self.soft and self.given(key):
                raise BadKeyError(key, 'applies only to rule = "soft"; remove it or set the rule')
        if self.soft and self.test == "path":
            raise BadKeyError("test", "soft walls have no path test; remove it")
        return self

    @property
    def soft(self) -> bool:
        return self.rule == "soft"

    def range_of(self, push: float) -> float:
        """The signed distance at which a soft wall pushes this hard."""
        if self.amplitude is None or self.decay is None:
            return 0.0
        return math.log(self.amplitude / push) / self.decay

    def overshoot(self, sigma: float) -> float:
        """How far outside the nominal wall particles are found."""
        return max(-self.range_of(10 * sigma), 0) + 6 * sigma if self.soft else 0.0

    def compiled(self, sigma: float) -> WallRule:
        amplitude = self.amplitude or 0.0
        return WallRule(
            rule=RULES.index(self.rule),
            whole_path=self.test == "path",
            amplitude=amplitude,
            decay=self.decay or 0.0,
            reach=self.range_of(2.0**-53 * sigma),
            strongest=1e6 * (sigma + amplitude),
        )


@jitted
def meet_walls(shape: Shape, walls: WallRule, x: Point, trial: Point) -> tuple[Point, int]:
    """Where the step from x to the trial point ends, and the particle's fate."""
    if not dot(trial, trial) < FARTHEST * FARTHEST:
        return x, THROWN_BY_FORCE
    if walls.rule == SOFT:
        for wall in range(shape.wall_count()):
            distance = shape.distance(x, wall)
            if distance <= walls.reach:
                push = walls.amplitude * math.exp(-walls.decay * distance)
                if not push <= walls.strongest:
                    return x, THROWN_BY_WALL
                trial = moved(trial, shape.normal(x, wall), push)
        return trial, ALIVE
    if shape.contains(trial) and not (walls.whole_path and shape.leaves(x, trial) <= 1):
        return trial, ALIVE
    if walls.rule == ELASTIC:
        return shape.reflect(x, trial, walls.whole_path), ALIVE
    if walls.rule == STUCK:
        return shape.exit_point(x, trial) if walls.whole_path else shape.nearest(trial), ALIVE
    return x, ABSORBED if walls.rule == ABSORBING else ALIVE


def check_fate(fate: int, wall: WallTable, force: ForceTable) -> None:
    if fate == THROWN_BY_WALL:
        raise InputError(
            f"wall.decay = {wall.decay:g}: the soft wall's force blew up, throwing a particle over "
            f"a million steps' lengths. Lower wall.decay until decay·sigma is well below 1."
        )
    if fate == THROWN_BY_FORCE:
        raise InputError(
            f"force.{'potential' if force.potential else 'drift'}: the force is too strong for the "
            f"time step, and the walk blew up. Lower noise.dt, or weaken the force."
        )
