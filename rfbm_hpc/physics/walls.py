"""The deck's [wall] table, and what each rule does with a step."""

import math
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from rfbm_hpc.errors import BadKeyError, FormulaError, InputError
from rfbm_hpc.geometry.domain import Shape
from rfbm_hpc.geometry.vectors import dot, moved
from rfbm_hpc.jit import Point, jitted, put
from rfbm_hpc.physics.forces import ForceTable
from rfbm_hpc.schema import Positive, Table, keyword

RULES = ("inelastic", "elastic", "stuck", "soft", "absorbing", "logistic")
INELASTIC, ELASTIC, STUCK, SOFT, ABSORBING, LOGISTIC = range(len(RULES))
ALIVE, ABSORBED, THROWN_BY_WALL, THROWN_BY_FORCE = range(4)
FARTHEST = 1e45  # no drift or noise within the deck's limits gets here; an unstable force does
_LOGISTIC_REACH = 36.0  # beyond it ln(1 + e^y) rounds to y


class WallRule(NamedTuple):
    """The rule is a number and not a type: few steps meet a wall, and one compilation serves all."""

    rules: np.ndarray  # by wall; the last stands for all further walls
    whole_path: bool
    afar: bool  # some wall acts on steps that do not cross it
    refuses: bool  # all that any wall does is to refuse a step
    amplitude: float
    decay: float
    reach: float  # beyond this distance a wall does not act
    strongest: float  # a push above this means that the explicit step has blown up


def _asks(any_or_all: Any, rule: str) -> Any:
    return property(lambda table: any_or_all(one == rule for one in table.rules))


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
    def rules(self) -> tuple[str, ...]:
        return (self.rule,)

    soft = _asks(any, "soft")  # pushes from afar, and is passed
    absorbs, only_absorbs = _asks(any, "absorbing"), _asks(all, "absorbing")
    sticks, projects = _asks(any, "stuck"), _asks(all, "stuck")  # leaves samples on itself
    refuses = _asks(all, "inelastic")
    logistic = _asks(any, "logistic")  # the position is −ln ρ of a population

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
            rules=np.array([RULES.index(rule) for rule in self.rules]),
            whole_path=self.test == "path",
            afar=self.soft or self.logistic,
            refuses=self.refuses,
            amplitude=amplitude,
            decay=self.decay or 0.0,
            reach=_LOGISTIC_REACH if self.logistic else self.range_of(2.0**-53 * sigma),
            strongest=1e6 * (sigma + amplitude),
        )


@jitted
def pushed_by_walls(shape: Shape, walls: WallRule, x: Point, total: Point) -> tuple[Point, int]:
    """The total plus the soft walls' pushes at x, and the particle's fate."""
    for wall in range(shape.wall_count()):
        distance = shape.distance(x, wall)
        if distance <= walls.reach:
            push = walls.amplitude * math.exp(-walls.decay * distance)
            if not push <= walls.strongest:
                return x, THROWN_BY_WALL
            total = moved(total, shape.normal(x, wall), push)
    return total, ALIVE


@jitted
def rule_at(shape: Shape, walls: WallRule, met: Point) -> int:
    """The rule at a point of the boundary."""
    last = len(walls.rules) - 1
    return walls.rules[min(shape.wall_at(met), last) if last else 0]


@jitted
def meet_walls(shape: Shape, walls: WallRule, x: Point, trial: Point) -> tuple[Point, int]:
    """Where the step from x to the trial point ends, and the particle's fate."""
    if not dot(trial, trial) < FARTHEST * FARTHEST:
        return x, THROWN_BY_FORCE
    if walls.rules[0] == LOGISTIC:  # ln(1 + e^y), in a form that cannot overflow
        return put(x, 0, max(trial[0], 0.0) + math.log1p(math.exp(-abs(trial[0])))), ALIVE
    if walls.afar:
        return pushed_by_walls(shape, walls, x, trial)
    if shape.contains(trial) and not (walls.whole_path and shape.leaves(x, trial) <= 1):
        return trial, ALIVE
    rule, last = walls.rules[0], len(walls.rules) - 1
    if last or rule in (STUCK, ABSORBING):
        met = shape.exit_point(x, trial) if walls.whole_path else shape.nearest(trial)
        rule = rule_at(shape, walls, met)
        if rule in (STUCK, ABSORBING):
            return met, ALIVE if rule == STUCK else ABSORBED
    return shape.reflect(x, trial, walls.whole_path) if rule == ELASTIC else x, ALIVE


def check_fate(fate: int, wall: WallTable, force: ForceTable) -> None:
    if fate == THROWN_BY_WALL:
        raise InputError(
            f"wall.decay = {wall.decay:g}: the soft wall's force blew up, throwing a particle over "
            f"a million steps' lengths. Lower wall.decay until decay·sigma is well below 1."
        )
    if fate == THROWN_BY_FORCE and force.formula:
        raise FormulaError(
            "force.formula: the force became NaN or infinite, or the walk blew up. Make it finite "
            "wherever a particle can go, or lower noise.dt"
        )
    if fate == THROWN_BY_FORCE:
        raise InputError(
            f"force.{'potential' if force.potential else 'drift'}: the force is too strong for the "
            f"time step, and the walk blew up. Lower noise.dt, or weaken the force."
        )
