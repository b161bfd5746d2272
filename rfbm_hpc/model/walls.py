"""The deck's [wall] table."""

import math
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import ConfigDict, ValidationError, model_validator

from rfbm_hpc.errors import BadKeyError, FormulaError, InputError
from rfbm_hpc.geometry.domain import Domain, Shape
from rfbm_hpc.geometry.shape import MOST_REFLECTIONS
from rfbm_hpc.geometry.vectors import dot, minus, moved, row_of
from rfbm_hpc.jit import Point, inlined, jitted, put
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.schema import Positive, Table, Text, Vector, keyword, spelling

# The keys that give one wall, or a patch of the boundary, its rule.

RULES = ("inelastic", "elastic", "stuck", "soft", "absorbing", "logistic")
INELASTIC, ELASTIC, STUCK, SOFT, ABSORBING, LOGISTIC = range(len(RULES))
MOST_PATCHES = 100
_LOGISTIC_REACH = 36.0  # beyond it ln(1 + e^y) rounds to y

Test = Annotated[str, keyword("endpoint", "path")]


class Rule(Table):
    rule: Annotated[str, keyword(*RULES)] = "inelastic"
    test: Test = "endpoint"
    amplitude: Positive | None = None
    decay: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        soft = self.rule == "soft"
        for key in ("amplitude", "decay"):
            if soft and not self.given(key):
                raise BadKeyError(key, 'is missing; rule = "soft" needs amplitude and decay')
            if not soft and self.given(key):
                raise BadKeyError(key, 'applies only to rule = "soft"; remove it or set the rule')
        if soft and self.test == "path" and not self.has_parts:
            raise BadKeyError("test", "soft walls have no path test; remove it")
        return self

    @property
    def has_parts(self) -> bool:
        """Whether walls or patches inside this table may have rules of their own."""
        return False

    def distance_of(self, push: float) -> float:
        """The signed distance at which a soft wall pushes this hard."""
        if self.amplitude is None or self.decay is None:
            return 0.0
        return math.log(self.amplitude / push) / self.decay

    def reach(self, sigma: float) -> float:
        """Beyond this distance the wall does not act."""
        return _LOGISTIC_REACH if self.rule == "logistic" else self.distance_of(2.0**-53 * sigma)


class Patch(Table):
    """The part of the boundary within `radius` of `center`."""

    name: Text
    center: Vector
    radius: Positive
    rule: Annotated[str, keyword("inelastic", "elastic", "stuck", "absorbing")]
    test: Test = "endpoint"


def inheriting(own: dict[str, Any], general: dict[str, Any]) -> dict[str, Any]:
    """A wall's keys, with those of [wall] that it lacks and that suit its rule."""
    soft = spelling(str(own.get("rule", general.get("rule")))) == "soft"
    keys = ("rule", "amplitude", "decay") if soft else ("rule", "test")
    return {**{key: general[key] for key in keys if key in general}, **own}


def parse_patches(value: Any, test: Any) -> tuple[Patch, ...]:
    tables = value if isinstance(value, list | tuple) else [value]
    if len(tables) > MOST_PATCHES or not all(isinstance(table, dict) for table in tables):
        raise BadKeyError("patch", f"must be up to {MOST_PATCHES} tables, each as [[wall.patch]]")
    patches = []
    for number, table in enumerate(tables, 1):
        try:
            patches.append(Patch(**{"test": test, **{spelling(k): v for k, v in table.items()}}))
        except ValidationError as failure:
            error, keys = failure.errors()[-1], ", ".join(Patch.deck_keys())
            plain = {"missing": "is missing", "extra_forbidden": f"is not one of the keys {keys}"}
            what = plain.get(error["type"]) or error.get("ctx", {}).get("error", error["msg"])
            raise BadKeyError("patch", f"in patch {number}, {error['loc'][0]} {what}") from None
    return tuple(patches)


# What each rule does with a step.

ALIVE, ABSORBED, THROWN_BY_WALL, THROWN_BY_FORCE = range(4)
FARTHEST = 1e45  # no drift or noise within the deck's limits gets here; an unstable force does
# Beyond its reach a wall does not act, and a push above the strongest means that the explicit step
# has blown up.
_RULE, _TESTS_PATH, _AMPLITUDE, _DECAY, _REACH, _STRONGEST = range(6)


class WallRules(NamedTuple):
    """Rules are numbers and not types: few steps meet a wall, and one compilation serves all."""

    table: np.ndarray  # a row for each wall and then each patch, or one row for all walls
    patches: np.ndarray  # a row of the centre and the radius
    whole_path: bool  # some wall tests it
    acts_at_distance: bool  # some wall acts on steps that do not cross it
    refuses: bool  # all that any wall does is to refuse a step
    reach: float  # the longest


def numbers_of(wall: Rule, sigma: float) -> list[float]:
    """Its row of `WallRules.table`."""
    amplitude, decay, path = wall.amplitude or 0.0, wall.decay or 0.0, wall.test == "path"
    strongest = 1e6 * (sigma + amplitude)
    return [RULES.index(wall.rule), path, amplitude, decay, wall.reach(sigma), strongest]


@inlined
def free_room(shape: Shape, walls: WallRules, x: Point) -> float:
    """No wall acts within this of x. The margins make sure that the full test would agree."""
    room = 0.99 * (min(shape.clearance(x), FARTHEST) - max(walls.reach, 0.0))
    return room - 1e-9 * math.sqrt(dot(x, x))


@inlined
def _row(walls: WallRules, wall: int) -> int:
    return min(wall, len(walls.table) - len(walls.patches) - 1)


@inlined
def _patch_or(wall: int, walls: WallRules, met: Point) -> int:
    """The row of the first patch that holds this point of a wall, or else the wall's."""
    for patch in range(len(walls.patches)):
        away = minus(met, row_of(walls.patches, patch, met))
        if dot(away, away) <= walls.patches[patch, len(met)] ** 2:
            return len(walls.table) - len(walls.patches) + patch
    return _row(walls, wall)


@inlined
def _row_at(shape: Shape, walls: WallRules, met: Point) -> int:
    return _patch_or(shape.wall_at(met), walls, met) if len(walls.table) > 1 else 0


@jitted
def rule_at(shape: Shape, walls: WallRules, met: Point) -> int:
    """The rule at a point of the boundary."""
    return int(walls.table[_row_at(shape, walls, met), _RULE])


@jitted
def absorber_at(shape: Shape, walls: WallRules, met: Point) -> int:
    """The number of the wall or patch that absorbed a particle at this point."""
    found = shape.wall_at(met)
    row = _patch_or(found, walls, met)
    if walls.table[row, _RULE] == ABSORBING:
        return row if len(walls.table) > 1 else found
    least = math.inf  # it is in a corner with a soft wall
    for wall in range(shape.wall_count()):
        distance = abs(shape.distance(met, wall))
        if walls.table[_row(walls, wall), _RULE] == ABSORBING and distance < least:
            found, least = wall, distance
    return found


@jitted
def pushed_by_walls(shape: Shape, walls: WallRules, x: Point, total: Point) -> tuple[Point, int]:
    """The total plus the soft walls' pushes at x, and the particle's fate."""
    table = walls.table
    for wall in range(shape.wall_count()):
        row = _row(walls, wall)
        distance = shape.distance(x, wall) if table[row, _RULE] == SOFT else math.inf
        if distance <= table[row, _REACH]:
            normal = shape.normal(x, wall)
            if _patch_or(wall, walls, moved(x, normal, -distance)) == row:
                push = table[row, _AMPLITUDE] * math.exp(-table[row, _DECAY] * distance)
                if not push <= table[row, _STRONGEST]:
                    return x, THROWN_BY_WALL
                total = moved(total, normal, push)
    return total, ALIVE


@jitted
def _hard_wall_passed(shape: Shape, walls: WallRules, y: Point) -> tuple[Point, int, int]:
    """Where soft walls let particles out: y's foot on the hard wall that it is farthest beyond,
    that wall's row or −1, and how many walls of any kind it is beyond.
    """
    met, found, least, passed = y, -1, 0.0, 0
    for wall in range(shape.wall_count()):
        distance = shape.distance(y, wall)
        passed += distance < 0
        if distance < least:
            past_rounding = 2.0**-48 * math.sqrt(dot(y, y)) - distance * (1 + 2.0**-48)
            foot = moved(y, shape.normal(y, wall), past_rounding)
            row = _patch_or(wall, walls, foot)
            if walls.table[row, _RULE] != SOFT:
                met, found, least = foot, row, distance
    return met, found, passed


@jitted
def _wall_met(shape: Shape, walls: WallRules, x: Point, y: Point) -> tuple[Point, int]:
    """The point at which a hard wall stops the step, and that wall's row; or −1."""
    inside = shape.contains(y)
    if walls.whole_path and (not walls.acts_at_distance or shape.contains(x)):  # noqa: SIM102
        if not inside or shape.leaves(x, y) <= 1:
            met = shape.exit_point(x, y)
            row = _row_at(shape, walls, met)
            if walls.table[row, _TESTS_PATH]:
                return met, row
    if inside:
        return y, -1
    row = -1
    if walls.acts_at_distance:
        met, row, passed = _hard_wall_passed(shape, walls, y)
        if row < 0 or passed > 1:  # else the nearest point is on that wall, and exact in a mask
            return met, row
    met = shape.nearest(y)
    return met, row if walls.acts_at_distance else _row_at(shape, walls, met)


@jitted
def hard_wall_met(shape: Shape, walls: WallRules, x: Point, y: Point) -> tuple[Point, int]:
    """The point at which a hard wall stops the step, and the rule there; SOFT if none does."""
    met, row = _wall_met(shape, walls, x, y)
    return met, SOFT if row < 0 else int(walls.table[row, _RULE])


@jitted
def meet_walls(shape: Shape, walls: WallRules, x: Point, trial: Point) -> tuple[Point, int]:
    """Where the step from x to the trial point ends, and the particle's fate."""
    if not dot(trial, trial) < FARTHEST * FARTHEST:
        return x, THROWN_BY_FORCE
    rule, alike = walls.table[0, _RULE], len(walls.table) == 1
    if rule == LOGISTIC:  # ln(1 + e^y), in a form that cannot overflow
        return put(x, 0, max(trial[0], 0.0) + math.log1p(math.exp(-abs(trial[0])))), ALIVE
    if walls.acts_at_distance:
        trial, fate = pushed_by_walls(shape, walls, x, trial)
        if alike or fate != ALIVE:
            return trial, fate
    if alike and rule in (INELASTIC, ELASTIC):  # it does not matter where the wall is met
        if shape.contains(trial) and not (walls.whole_path and shape.leaves(x, trial) <= 1):
            return trial, ALIVE
        return shape.reflect(x, trial, walls.whole_path) if rule == ELASTIC else x, ALIVE
    for _ in range(MOST_REFLECTIONS + 1):
        met, row = _wall_met(shape, walls, x, trial)
        if row < 0:
            return trial, ALIVE
        rule = walls.table[row, _RULE]
        if rule == ABSORBING or (rule == STUCK and not walls.acts_at_distance):
            return met, ALIVE if rule == STUCK else ABSORBED
        if rule == INELASTIC:
            break
        trial = met if rule == STUCK else moved(trial, minus(met, trial), 2.0)
    return x, ALIVE


# The deck's [wall] table.


def _asks(any_or_all: Any, rule: str) -> Any:
    return property(lambda table: any_or_all(one == rule for one in table.rules))


class WallTable(Rule):
    """Its own keys hold for each wall that has no table of its name in it."""

    model_config = ConfigDict(extra="allow")
    named_tables: ClassVar[type[Table]] = Rule
    __pydantic_extra__: dict[str, Rule]
    patch: tuple[Patch, ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _inherit(cls, keys: dict[str, Any]) -> dict[str, Any]:
        named = (name for name in keys if name not in cls.model_fields)
        patches = parse_patches(keys.get("patch", ()), keys.get("test", "endpoint"))
        return {**keys, **{n: inheriting(keys[n], keys) for n in named}, "patch": patches or None}

    @property
    def has_parts(self) -> bool:
        return bool(self.__pydantic_extra__ or self.patch)

    def resolved(self, domain: Domain) -> Self:
        """If walls may differ, each gets its table, in the shape's order."""
        named, walls, keys = self.__pydantic_extra__, domain.walls, self.model_dump()
        if not self.has_parts:
            return self
        for name in named:
            if name not in walls:
                raise BadKeyError(
                    name, f"is no wall of this {domain.shape}; it has {', '.join(walls)}"
                )
        taken = set(walls)
        for patch in self.patch or ():
            _check_patch(patch, domain, taken)
            taken.add(spelling(patch.name))
        general = {key: keys[key] for key in type(self).model_fields if keys[key]}
        return self.model_validate({**general, **{name: keys.get(name, {}) for name in walls}})

    @property
    def by_wall(self) -> list[Rule]:
        """As the rows of `WallRules.table`."""
        patches = (Rule(rule=patch.rule, test=patch.test) for patch in self.patch or ())
        return [*(self.__pydantic_extra__.values() or [self]), *patches]

    @property
    def rules(self) -> tuple[str, ...]:
        return tuple(wall.rule for wall in self.by_wall)

    soft, only_soft = _asks(any, "soft"), _asks(all, "soft")  # pushes from afar, and is passed
    absorbs, only_absorbs = _asks(any, "absorbing"), _asks(all, "absorbing")
    sticks, projects = _asks(any, "stuck"), _asks(all, "stuck")  # leaves samples on itself
    refuses = _asks(all, "inelastic")
    logistic = _asks(any, "logistic")  # the position is −ln ρ of a population

    @property
    def tests_end_points(self) -> bool:
        return any(wall.rule != "soft" and wall.test == "endpoint" for wall in self.by_wall)

    def of(self, name: str | None) -> "WallTable":
        """What holds at one wall, apart from patches; with no name, at all of them."""
        own = self.__pydantic_extra__.get(spelling(name or ""))
        return self if own is None else WallTable(**own.model_dump(exclude_none=True))

    def names(self, domain: Domain) -> tuple[str, ...]:
        return (*domain.walls, *(patch.name for patch in self.patch or ()))

    @property
    def decays(self) -> list[float]:
        return [wall.decay for wall in self.by_wall if wall.decay]

    def range_of(self, push: float) -> float:
        """The largest signed distance at which a soft wall pushes this hard."""
        return max((wall.distance_of(push) for wall in self.by_wall if wall.decay), default=0.0)

    def overshoot(self, sigma: float) -> float:
        """How far outside the nominal walls particles are found."""
        depths = [-wall.distance_of(10 * sigma) for wall in self.by_wall if wall.decay]
        return max(*depths, 0) + 6 * sigma if depths else 0.0

    def compiled(self, sigma: float) -> WallRules:
        table = [numbers_of(wall, sigma) for wall in self.by_wall]
        patches = [[*patch.center, patch.radius] for patch in self.patch or ()]
        return WallRules(
            table=np.array(table),
            patches=np.array(patches or np.zeros((0, 1))),
            whole_path=any(wall.test == "path" for wall in self.by_wall),
            acts_at_distance=self.soft or self.logistic,
            refuses=self.refuses,
            reach=max(wall.reach(sigma) for wall in self.by_wall),
        )


def _check_patch(patch: Patch, domain: Domain, taken: set[str]) -> None:
    if spelling(patch.name) in taken or len(patch.name) > 100 or not patch.name.isprintable():
        problem = "needs a name of its own, of up to 100 printable characters"
    elif len(patch.center) != domain.ndim:
        problem = f"needs a center with one number for each of the {domain.ndim} axes"
    elif (gap := abs(domain.depths(np.array([patch.center]))[0])) > (
        patch.radius + domain.depth_error
    ):
        problem = f"touches no wall, for its center is {gap:.3g} from one; move it"
    else:
        return
    raise BadKeyError("patch", f"{patch.name[:100]!r} {problem}")


def check_fate(fate: int, wall: WallTable, force: ForceTable) -> None:
    if fate == THROWN_BY_WALL:
        raise InputError(
            f"wall.decay = {max(wall.decays):g}: the soft wall's force blew up, throwing a particle over "
            f"a million steps' lengths. Lower wall.decay until decay·sigma is well below 1, "
            f"or lower noise.dt."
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
