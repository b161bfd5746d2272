"""The walls: the deck's [wall] table, and what each rule does with a step.

A step from x to a trial point y that lies beyond a hard wall ends as follows.

    inelastic   at x: the step is refused.
    elastic     at the mirror image of y in the wall.
    stuck       at the point of the domain that is nearest to y.
    absorbing   on the wall, where the particle is removed.

With the path test a step also meets a wall that lies between x and y. A soft wall instead
adds a push of F₀·exp(−λd) to every step, where d is the signed distance from it. The
logistic rule maps y to ln(1 + e^y).
"""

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

RULES = ("inelastic", "elastic", "stuck", "soft", "absorbing", "logistic")
INELASTIC, ELASTIC, STUCK, SOFT, ABSORBING, LOGISTIC = range(len(RULES))
MOST_PATCHES = 100
_LOGISTIC_REACH = 36.0  # beyond it ln(1 + e^y) rounds to y

Test = Annotated[str, keyword("endpoint", "path")]


class Rule(Table):
    """The keys that give one wall its rule."""

    rule: Annotated[str, keyword(*RULES)] = "inelastic"
    """What a step does at the wall. `inelastic` refuses a step that would leave, `elastic`
    mirrors it, `stuck` ends it on the wall and `absorbing` removes the particle. `soft` pushes
    particles back from a distance. `logistic`, on a half-line, makes e^−x a population. With
    `[dynamics]` the default is `elastic`.
    """
    test: Test = "endpoint"
    """Whether a hard wall tests only the `endpoint` of a step or its whole `path`, so that no
    step jumps a thin barrier. In a domain that is not convex the default is `path` instead.
    """
    amplitude: Positive | None = None
    """F₀ in a soft wall's push per step, F₀·exp(−λd), at the distance d from it."""
    decay: Positive | None = None
    """λ in a soft wall's push, per unit of length."""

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
        """Return the signed distance at which a soft wall pushes this hard, or 0 for a hard wall."""
        if self.amplitude is None or self.decay is None:
            return 0.0
        return math.log(self.amplitude / push) / self.decay

    def reach(self, sigma: float) -> float:
        """Return the distance beyond which the wall's effect on a step is lost in rounding."""
        return _LOGISTIC_REACH if self.rule == "logistic" else self.distance_of(2.0**-53 * sigma)


class Patch(Table):
    """A part of the boundary with a rule of its own, such as a pore."""

    name: Text
    """The patch's name, under which `exits` lists it."""
    center: Vector
    """A point on or near the boundary."""
    radius: Positive
    """The patch is all of the boundary that lies within this distance of `center`."""
    rule: Annotated[str, keyword("inelastic", "elastic", "stuck", "absorbing")]
    """The patch's rule, which comes before that of the wall and of later patches."""
    test: Test = "endpoint"
    """As `wall.test`, which is also its default."""


def inheriting(own: dict[str, Any], general: dict[str, Any]) -> dict[str, Any]:
    """Return one wall's keys, completed by those of [wall] that suit its rule."""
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


# The compiled rules. A step ends in one of these fates, of which the last two stop the run.
ALIVE, ABSORBED, THROWN_BY_WALL, THROWN_BY_FORCE = range(4)
FARTHEST = 1e45  # no drift or noise within the deck's limits gets here; an unstable force does
# These are the columns of `WallRules.table`. Beyond its reach a wall does not act, and a push above
# the strongest means that the step has blown up.
_RULE, _TESTS_PATH, _AMPLITUDE, _DECAY, _REACH, _STRONGEST = range(6)


class WallRules(NamedTuple):
    """The compiled rules of all walls.

    Rules are numbers here, and not types. Few steps meet a wall, so looking the rule up costs
    little, and one compilation then serves every rule.
    """

    table: np.ndarray  # a row for each wall and then each patch, or one row for all walls
    patches: np.ndarray  # a row for each patch, with its centre and its radius
    whole_path: bool  # whether any wall tests the whole path of a step
    acts_at_distance: bool  # whether any wall acts on steps that do not cross it
    refuses: bool  # whether every wall is inelastic, and so only ever refuses a step
    reach: float  # the largest distance at which any wall acts


def _table_row(wall: Rule, sigma: float) -> list[float]:
    """Return one wall's row of `WallRules.table`."""
    amplitude, decay, path = wall.amplitude or 0.0, wall.decay or 0.0, wall.test == "path"
    strongest = 1e6 * (sigma + amplitude)
    return [RULES.index(wall.rule), path, amplitude, decay, wall.reach(sigma), strongest]


@inlined
def free_room(shape: Shape, walls: WallRules, x: Point) -> float:
    """Return a radius around x within which no wall acts.

    Its margins make sure that the full test of the walls would agree in spite of rounding.
    """
    room = 0.99 * (min(shape.clearance(x), FARTHEST) - max(walls.reach, 0.0))
    return room - 1e-9 * math.sqrt(dot(x, x))


@inlined
def _row(walls: WallRules, wall: int) -> int:
    return min(wall, len(walls.table) - len(walls.patches) - 1)


@inlined
def _patch_or(wall: int, walls: WallRules, met: Point) -> int:
    """Return the row of the first patch that holds this point of a wall, or else the wall's row."""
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
    """Return the number of the rule that holds at a point of the boundary."""
    return int(walls.table[_row_at(shape, walls, met), _RULE])


@jitted
def absorber_at(shape: Shape, walls: WallRules, met: Point) -> int:
    """Return the number of the wall or patch that absorbed a particle at this point."""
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
    """total + Σ F₀·exp(−λd)·n, over the soft walls at the distances d and with the normals n.

    The fate is returned too: `THROWN_BY_WALL` if a push is so large that the step has blown up.
    """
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
    """Find the hard wall that y is farthest beyond, where soft walls let particles out.

    Return the foot of y on that wall, the wall's row or −1 if there is none, and the number of
    walls of any kind that y is beyond.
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
    """Return the point at which a hard wall stops the step and that wall's row, or −1 for none."""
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
    """Return the point at which a hard wall stops the step and its rule, or `SOFT` for none."""
    met, row = _wall_met(shape, walls, x, y)
    return met, SOFT if row < 0 else int(walls.table[row, _RULE])


@inlined
def meet_walls(shape: Shape, walls: WallRules, x: Point, trial: Point) -> tuple[Point, int]:
    """Apply the walls' rules to one step.

    Parameters
    ----------
    shape, walls
        The compiled geometry and rules.
    x, trial : tuple of float, one for each axis
        Where the step begins, and where it would end without walls.

    Returns
    -------
    tuple
        Where the step ends, and the particle's fate. If a barrier lies before that end, it is x.
    """
    end, fate = _by_the_rules(shape, walls, x, trial)
    return (x, ALIVE) if shape.barred(x, end) else (end, fate)


@jitted
def _by_the_rules(shape: Shape, walls: WallRules, x: Point, trial: Point) -> tuple[Point, int]:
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


def _asks(any_or_all: Any, rule: str) -> Any:
    """Return a property that says whether any wall, or every wall, has this rule."""
    return property(lambda table: any_or_all(one == rule for one in table.rules))


class WallTable(Rule):
    """The deck's [wall] table.

    Its own keys hold for every wall that has no table [wall.NAME] inside it.
    """

    model_config = ConfigDict(extra="allow")
    named_tables: ClassVar[type[Table]] = Rule
    __pydantic_extra__: dict[str, Rule]
    patch: tuple[Patch, ...] | None = None
    """Parts of the boundary with rules of their own, each as `[[wall.patch]]`. There may be 100."""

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
        """Return the table checked against the domain. If walls differ, each gets a table, in order."""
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
        """The rules in the order of the rows of `WallRules.table`."""
        patches = (Rule(rule=patch.rule, test=patch.test) for patch in self.patch or ())
        return [*(self.__pydantic_extra__.values() or [self]), *patches]

    @property
    def rules(self) -> tuple[str, ...]:
        return tuple(wall.rule for wall in self.by_wall)

    # Other code asks these questions, and names no rule.
    soft, only_soft = _asks(any, "soft"), _asks(all, "soft")  # Particles can get past a soft wall.
    absorbs, only_absorbs = _asks(any, "absorbing"), _asks(all, "absorbing")
    sticks, projects = _asks(any, "stuck"), _asks(all, "stuck")  # Samples can lie on a stuck wall.
    refuses = _asks(all, "inelastic")
    logistic = _asks(any, "logistic")  # The position is then −ln ρ of a population ρ.

    @property
    def tests_end_points(self) -> bool:
        """Whether any hard wall lets a step jump over it."""
        return any(wall.rule != "soft" and wall.test == "endpoint" for wall in self.by_wall)

    def of(self, name: str | None) -> "WallTable":
        """Return the rule of the wall with this name, apart from patches, or for None of all walls."""
        own = self.__pydantic_extra__.get(spelling(name or ""))
        return self if own is None else WallTable(**own.model_dump(exclude_none=True))

    def names(self, domain: Domain) -> tuple[str, ...]:
        """Return the names of the walls, and then those of the patches."""
        return (*domain.walls, *(patch.name for patch in self.patch or ()))

    @property
    def decays(self) -> list[float]:
        return [wall.decay for wall in self.by_wall if wall.decay]

    def range_of(self, push: float) -> float:
        """Return the largest signed distance at which a soft wall pushes this hard."""
        return max((wall.distance_of(push) for wall in self.by_wall if wall.decay), default=0.0)

    def overshoot(self, sigma: float) -> float:
        """Return how far outside soft walls particles are found, if their steps have this size."""
        depths = [-wall.distance_of(10 * sigma) for wall in self.by_wall if wall.decay]
        return max(*depths, 0) + 6 * sigma if depths else 0.0

    def compiled(self, sigma: float, soft_wall_factor: float = 1.0) -> WallRules:
        """Return the rules for the kernels. `soft_wall_factor` multiplies the soft walls' pushes."""
        table = np.array([_table_row(wall, sigma) for wall in self.by_wall])
        table[:, _AMPLITUDE] *= soft_wall_factor
        patches = [[*patch.center, patch.radius] for patch in self.patch or ()]
        return WallRules(
            table=table,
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
    """Raise an error that names the cause, if this fate says that a step blew up."""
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
