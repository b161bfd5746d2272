"""The walls: the deck's [wall] table, and what each rule does with a step.

A step from x to a trial point y that lies beyond a hard wall ends as follows.

    inelastic   at x: the step is refused.
    elastic     at the mirror image of y in the wall.
    stuck       at the point of the domain that is nearest to y.
    absorbing   on the wall, where the particle is removed.

With the path test a step also meets a wall that lies between x and y, and the rules act at the
point p where it first leaves. An elastic step then ends at 2p − y, except in a box whose walls all
share one rule, where it is always mirrored.

A soft wall instead adds a push of F₀·exp(−λd) to every step, where d is the signed distance from
it. The logistic rule maps y to ln(1 + e^y).

A partly absorbing wall draws one of two hard rules for each step that meets it; see
`partial_absorption.py`. The periodic rule does nothing to a step. It makes the domain repeat, so
that no step meets those walls; see `geometry/periodic.py`.
"""

import math
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, ConfigDict, ValidationError, model_validator

from rfbm_hpc.errors import BadKeyError, FormulaError, InputError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.geometry.periodic import Periods, wrapped
from rfbm_hpc.geometry.shape import MOST_REFLECTIONS, Shape
from rfbm_hpc.geometry.vectors import dot, minus, moved, row_of, unit_ball
from rfbm_hpc.jit import Point, inlined, jitted, put
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.partial_absorption import Chances, drawn_rule, new_chances
from rfbm_hpc.schema import Extent, Positive, Table, Text, Vector, keyword, number, spelling

RULES = ("inelastic", "elastic", "stuck", "soft", "absorbing", "logistic")
INELASTIC, ELASTIC, STUCK, SOFT, ABSORBING, LOGISTIC = range(len(RULES))
MOST_PATCHES = 100
_LOGISTIC_REACH = 36.0  # beyond it ln(1 + e^y) rounds to y

_LEAST_PROBABILITY = 1e-12  # a draw has 53 bits


def _probability(value: Any) -> float:
    if number(value) and not _LEAST_PROBABILITY <= value <= 1:
        raise ValueError(f"must be from {_LEAST_PROBABILITY:g} to 1, or 0")
    return float(value)


Test = Annotated[str, keyword("endpoint", "path")]
Probability = Annotated[float, BeforeValidator(_probability)]
Otherwise = Annotated[str, keyword("inelastic", "elastic", "stuck")]


def _check_probability(table: "Rule | Patch", has_parts: bool = False) -> None:
    """Refuse the keys of partial absorption in a table where they would have no effect."""
    for key in table.given("probability", "otherwise"):
        if table.rule != "absorbing":
            raise BadKeyError(key, 'applies only to rule = "absorbing"; remove it or set the rule')
    if table.otherwise and table.probability is None and not has_parts:
        raise BadKeyError("otherwise", "needs a probability, or else every step is absorbed")


class Rule(Table):
    """The keys that give one wall its rule."""

    rule: Annotated[str, keyword(*RULES, "periodic")] = "inelastic"
    """What a step does at the wall. `inelastic` refuses a step that would leave, `elastic`
    mirrors it, `stuck` ends it on the wall and `absorbing` removes the particle. `soft` pushes
    particles back from a distance. `logistic`, on a half-line, makes e^−x a population.
    `periodic` joins the two walls of an axis of an interval or box. With `[dynamics]` the default
    is `elastic`.
    """
    test: Test = "endpoint"
    """Whether a hard wall tests only the `endpoint` of a step or its whole `path`, so that no
    step jumps a thin barrier. In a domain that is not convex the default is `path` instead.
    """
    amplitude: Positive | None = None
    """F₀ in a soft wall's push per step, F₀·exp(−λd), at the distance d from it."""
    decay: Positive | None = None
    """λ in a soft wall's push, per unit of length."""
    probability: Probability | None = None
    """The chance that an absorbing wall absorbs a step that meets it. By default it is 1."""
    otherwise: Otherwise | None = None
    """The rule for a step that is not absorbed: by default `inelastic`, or `elastic` with `[dynamics]`."""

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
        _check_probability(self, self.has_parts)
        return self

    @property
    def acting(self) -> "Rule":
        """The rule that the walk applies. A probability of 0 or 1 becomes a plain rule without one."""
        if self.probability not in (0, 1):
            return self
        rule = self.rule if self.probability else self.otherwise or "inelastic"
        return Rule(rule=rule, test=self.test)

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
    center: Vector | None = None
    """A point on or near the boundary."""
    radius: Positive | None = None
    """The patch is all of the boundary that lies within this distance of `center`."""
    box: Extent | None = None
    """In place of those two, it is the boundary within [[x_low, x_high], [y_low, y_high], ...]."""
    rule: Annotated[str, keyword("inelastic", "elastic", "stuck", "absorbing")]
    """The patch's rule, which comes before that of the wall and of later patches."""
    test: Test = "endpoint"
    """As `wall.test`, which is also its default."""
    probability: Probability | None = None
    """The chance that an absorbing patch absorbs a step that meets it. By default it is 1."""
    otherwise: Otherwise | None = None
    """The rule for a step that the patch does not absorb, with the default of `wall.otherwise`."""

    def check_place(self) -> None:
        """Refuse a patch unless it has either a centre and a radius, or a box with some width."""
        for key in ("center", "radius"):
            self.at_most_one_of("box", key)
            if not self.given("box", key):
                raise BadKeyError(key, "is missing")
        if any(low == high for low, high in self.box or ()):
            raise BadKeyError("box", "needs some width along each axis, to hold the wall")

    @property
    def ball(self) -> tuple[Point, float]:
        """The centre and the radius of the patch's ball, or of the ball around its box."""
        if self.center and self.radius:
            return self.center, self.radius
        return tuple((low + high) / 2 for low, high in self.box or ()), math.hypot(*self.half_sides)

    @property
    def half_sides(self) -> list[float]:
        """How far the patch's box reaches from its centre along each axis; infinity without a box.

        A step is stopped slightly before a wall, so a box that ends on the wall needs a margin.
        """
        if not self.box:
            return [math.inf] * len(self.center or ())
        margin = 1e-6 * max(high - low for low, high in self.box)
        return [(high - low) / 2 + margin for low, high in self.box]

    @property
    def area(self) -> float:
        """About the area of the patch, if it lies on a flat wall."""
        if self.box:
            return math.prod(2 * half for half in sorted(self.half_sides)[1:])
        return unit_ball(axes := len(self.ball[0]) - 1) * self.ball[1] ** axes

    @property
    def acting(self) -> Rule:
        """The patch's rule, as `Rule.acting` gives it."""
        keys = {key: getattr(self, key) for key in ("rule", "test", "probability", "otherwise")}
        return Rule.model_construct(**keys).acting


def inheriting(own: dict[str, Any], general: dict[str, Any]) -> dict[str, Any]:
    """Return one wall's keys, completed by those of [wall] that suit its rule."""
    rule = spelling(str(own.get("rule", general.get("rule"))))
    keys = ["rule", "amplitude", "decay"] if rule == "soft" else ["rule", "test"]
    if rule == "absorbing" and ("probability" in own or "probability" in general):
        keys += ["probability", "otherwise"]
    return {**{key: general[key] for key in keys if key in general}, **own}


def parse_patches(value: Any, test: Any) -> tuple[Patch, ...]:
    """Return the patches of a deck's [[wall.patch]] tables. `test` is their default test."""
    tables = value if isinstance(value, list | tuple) else [value]
    if len(tables) > MOST_PATCHES or not all(isinstance(table, dict) for table in tables):
        raise BadKeyError("patch", f"must be up to {MOST_PATCHES} tables, each as [[wall.patch]]")
    patches = []
    for place, table in enumerate(tables, 1):
        try:
            patches.append(Patch(**{"test": test, **{spelling(k): v for k, v in table.items()}}))
            patches[-1].check_place()
            _check_probability(patches[-1])
        except BadKeyError as bad:
            raise BadKeyError("patch", f"in patch {place}, {bad.key} {bad.message}") from None
        except ValidationError as failure:
            error, keys = failure.errors()[-1], ", ".join(Patch.deck_keys())
            plain = {"missing": "is missing", "extra_forbidden": f"is not one of the keys {keys}"}
            what = plain.get(error["type"]) or error.get("ctx", {}).get("error", error["msg"])
            raise BadKeyError("patch", f"in patch {place}, {error['loc'][0]} {what}") from None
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
    little, and one compilation then serves every rule. Only the default has its own; see `trimmed`.
    """

    table: np.ndarray  # a row for each wall and then each patch, or one row for all walls
    patches: np.ndarray  # a row for each patch, with its centre, its radius and its half sides
    whole_path: bool  # whether any wall tests the whole path of a step
    acts_at_distance: bool  # whether any wall acts on steps that do not cross it
    refuses: bool  # whether every wall is inelastic, and so only ever refuses a step
    refuses_off_patches: bool  # whether all but the patches are inelastic, with the path test
    reach: float  # the largest distance at which any wall acts
    chances: Chances | None  # None unless a wall absorbs only partly
    periods: Periods | None  # None unless patches repeat in a periodic domain
    all_rules: bool | None = True  # With None, a kernel gets only the inelastic rule.

    def trimmed(self) -> "WallRules":
        """Return the same rules, with `all_rules` set to None if all walls share one inelastic rule.

        Without the code of the other rules a walk compiles in half the time.
        """
        return self._replace(all_rules=None) if self.refuses and len(self.table) == 1 else self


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
def _wall_row(walls: WallRules, wall: int) -> int:
    """Return a wall's row of `WallRules.table`, which is 0 if all walls share one."""
    return min(wall, len(walls.table) - len(walls.patches) - 1)


@inlined
def _patch_row(wall: int, walls: WallRules, met: Point) -> int:
    """Return the row of the first patch that holds this point of a wall, or else the wall's row."""
    for patch in range(len(walls.patches)):
        away = wrapped(walls.periods, minus(met, row_of(walls.patches, patch, met)))
        within = dot(away, away) <= walls.patches[patch, len(met)] ** 2
        for axis in range(len(met)):
            within &= abs(away[axis]) <= walls.patches[patch, len(met) + 1 + axis]
        if within:
            return len(walls.table) - len(walls.patches) + patch
    return _wall_row(walls, wall)


@inlined
def _misses_patches(walls: WallRules, x: Point, y: Point) -> bool:
    """Return whether every patch is well clear of the segment from x to y."""
    length, clear = math.sqrt(dot(minus(y, x), minus(y, x))), True
    for patch in range(len(walls.patches)):
        away = wrapped(walls.periods, minus(x, row_of(walls.patches, patch, x)))
        clear &= dot(away, away) > (1.01 * (walls.patches[patch, len(x)] + length)) ** 2
    return clear


@inlined
def _row_at(shape: Shape, walls: WallRules, met: Point) -> int:
    """Return the row of the patch or the wall that holds this point of the boundary."""
    return _patch_row(shape.wall_at(met), walls, met) if len(walls.table) > 1 else 0


@jitted
def rule_at(shape: Shape, walls: WallRules, met: Point) -> int:
    """Return the number of the rule for a step that meets the boundary at this point."""
    row = _row_at(shape, walls, met)
    return int(drawn_rule(walls.chances, row, walls.table[row, _RULE]))


@jitted
def absorber_at(shape: Shape, walls: WallRules, met: Point) -> int:
    """Return the number of the wall or patch that absorbed a particle at this point."""
    found = shape.wall_at(met)
    row = _patch_row(found, walls, met)
    if walls.table[row, _RULE] == ABSORBING:
        return row if len(walls.table) > 1 else found
    least = math.inf  # The point lies in a corner beside a soft wall.
    for wall in range(shape.wall_count()):
        distance = abs(shape.distance(met, wall))
        if walls.table[_wall_row(walls, wall), _RULE] == ABSORBING and distance < least:
            found, least = wall, distance
    return found


@jitted
def pushed_by_walls(shape: Shape, walls: WallRules, x: Point, total: Point) -> tuple[Point, int]:
    """total + Σ F₀·exp(−λd)·n, over the soft walls at the distances d and with the normals n.

    The fate is returned too: `THROWN_BY_WALL` if a push is so large that the step has blown up.
    """
    table = walls.table
    for wall in range(shape.wall_count()):
        row = _wall_row(walls, wall)
        distance = shape.distance(x, wall) if table[row, _RULE] == SOFT else math.inf
        if distance <= table[row, _REACH]:
            normal = shape.normal(x, wall)
            if _patch_row(wall, walls, moved(x, normal, -distance)) == row:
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
            row = _patch_row(wall, walls, foot)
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
    return met, SOFT if row < 0 else int(drawn_rule(walls.chances, row, walls.table[row, _RULE]))


@inlined
def meet_walls(shape: Shape, walls: WallRules, x: Point, trial: Point) -> tuple[Point, int]:
    """Apply the walls' rules to one step, for which the loop has called `begin_step`.

    Parameters
    ----------
    shape, walls
        The compiled geometry and rules.
    x, trial : tuple of float, one for each axis
        Where the step begins, and where it would end without walls.

    Returns
    -------
    tuple
        Where the step ends, and the particle's fate. A step that would cross a barrier ends at x.
    """
    end, fate = _apply_rules(shape, walls, walls.all_rules, x, trial)
    return (x, ALIVE) if shape.barred(x, end) else (end, fate)


@inlined
def _stays_inside(shape: Shape, walls: WallRules, x: Point, trial: Point) -> bool:
    """Return whether a step stays inside, where all walls use the same test."""
    return shape.contains(trial) and not (walls.whole_path and shape.leaves(x, trial) <= 1)


@jitted
def _apply_rules(
    shape: Shape, walls: WallRules, all_rules: bool | None, x: Point, trial: Point
) -> tuple[Point, int]:
    """Return the end of a step and the particle's fate as `meet_walls` does, but ignore barriers.

    `all_rules` is an argument of its own, because only then does Numba drop the code that it skips.
    """
    if not dot(trial, trial) < FARTHEST * FARTHEST:
        return x, THROWN_BY_FORCE
    if all_rules is None:
        return trial if _stays_inside(shape, walls, x, trial) else x, ALIVE
    rule, alike = walls.table[0, _RULE], len(walls.table) == 1
    if rule == LOGISTIC:  # ln(1 + e^y), in a form that cannot overflow
        return put(x, 0, max(trial[0], 0.0) + math.log1p(math.exp(-abs(trial[0])))), ALIVE
    if walls.acts_at_distance:
        trial, fate = pushed_by_walls(shape, walls, x, trial)
        if alike or fate != ALIVE:
            return trial, fate
    alike = alike or (walls.refuses_off_patches and _misses_patches(walls, x, trial))
    if alike and rule in (INELASTIC, ELASTIC):  # it does not matter where the wall is met
        if _stays_inside(shape, walls, x, trial):
            return trial, ALIVE
        return shape.reflect(x, trial, walls.whole_path) if rule == ELASTIC else x, ALIVE
    for _ in range(MOST_REFLECTIONS + 1):
        met, row = _wall_met(shape, walls, x, trial)
        if row < 0:
            return trial, ALIVE
        rule = drawn_rule(walls.chances, row, walls.table[row, _RULE])
        if rule == ABSORBING or (rule == STUCK and not walls.acts_at_distance):
            return met, ALIVE if rule == STUCK else ABSORBED
        if rule == INELASTIC:
            break
        trial = met if rule == STUCK else moved(trial, minus(met, trial), 2.0)
    return x, ALIVE


def _has_rule(any_or_all: Any, rule: str) -> Any:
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
    _periods: Periods | None = None

    @model_validator(mode="before")
    @classmethod
    def _inherit(cls, keys: dict[str, Any]) -> dict[str, Any]:
        named = (name for name in keys if name not in cls.model_fields)
        patches = parse_patches(keys.get("patch", ()), keys.get("test", "endpoint"))
        return {**keys, **{n: inheriting(keys[n], keys) for n in named}, "patch": patches or None}

    @property
    def has_parts(self) -> bool:
        return bool(self.__pydantic_extra__ or self.patch)

    def periodic_axes(self, bare: Domain) -> tuple[int, ...]:
        """Return the axes that these rules make periodic in a domain without obstacles."""
        named = self.__pydantic_extra__
        if all(table.rule != "periodic" for table in (self, *named.values())):
            return ()  # It is slow to list the walls of a large mask.
        periodic = [name for name in bare.walls if named.get(name, self).rule == "periodic"]
        if periodic and not (bare.flat_walls and math.isfinite(bare.volume)):
            raise BadKeyError(
                f"{periodic[0]}.rule" if periodic[0] in named else "rule",
                f'needs shape = "interval" or "box", since a {bare.shape} cannot repeat',
            )
        for name in periodic:  # The walls 2k and 2k + 1 are the two faces of axis k.
            if (opposite := bare.walls[bare.walls.index(name) ^ 1]) not in periodic:
                raise BadKeyError(
                    f"{name if name in named else opposite}.rule",
                    f"leaves {name} periodic and {opposite} not; make both periodic, or neither",
                )
        return tuple(bare.walls.index(name) // 2 for name in periodic[::2])

    def resolved(self, domain: Domain, default_rule: str = "inelastic") -> Self:
        """Check the table against the domain, and return it completed.

        If the walls may differ, each gets a table of its own, in the order of `domain.walls`.
        `default_rule` is for steps that are not absorbed, and for obstacles in a periodic box.
        """
        named, walls = self.__pydantic_extra__, domain.walls
        if not (self.has_parts or domain.periodic_axes or self.given("probability")):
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
        keys = self.model_dump(exclude_none=True)
        own = {name: keys.pop(name, {}) for name in walls if self.has_parts or domain.obstacles}
        if "obstacles" in own and own["obstacles"].get("rule", self.rule) == "periodic":
            if self.rule != "periodic":
                raise BadKeyError(
                    "obstacles.rule", "is for the walls of a box, with which obstacles then repeat"
                )
            own["obstacles"]["rule"] = default_rule
        for table in (keys, *own.values(), *keys.get("patch", ())):
            if "probability" in table:
                table.setdefault("otherwise", default_rule)
        resolved = self.model_validate({**keys, **own})
        resolved._periods = domain.periods if self.patch else None
        return resolved

    @property
    def _own_tables(self) -> list[Rule]:
        return [*self.__pydantic_extra__.values()] or [self]

    @property
    def by_wall(self) -> list[Rule]:
        """The acting rules, in the order of the rows of `WallRules.table`.

        No step meets a periodic wall. It is given the rule of another wall, so that it does not
        change the answer to whether any wall, or every wall, has some rule.
        """
        walls = [wall.acting for wall in self._own_tables]
        other = next((wall for wall in walls if wall.rule != "periodic"), None)
        walls = [w if w.rule != "periodic" else other or Rule(rule="elastic") for w in walls]
        return [*walls, *(patch.acting for patch in self.patch or ())]

    @property
    def rules(self) -> tuple[str, ...]:
        """The names of all rules that can act on a step."""
        walls = self.by_wall
        others = (wall.otherwise or "inelastic" for wall in walls if wall.probability)
        return (*(wall.rule for wall in walls), *others)

    # Other code asks these questions, and names no rule.
    soft = _has_rule(any, "soft")  # Particles can get past a soft wall.
    absorbs, only_absorbs = _has_rule(any, "absorbing"), _has_rule(all, "absorbing")
    sticks = _has_rule(any, "stuck")  # Samples can lie on a stuck wall.
    projects = _has_rule(all, "stuck")
    refuses = _has_rule(all, "inelastic")
    logistic = _has_rule(any, "logistic")  # The position is then −ln ρ of a population ρ.

    @property
    def only_soft(self) -> bool:
        """Whether all walls are soft, so that nothing bounds the samples, not even a periodic cell."""
        return not self.patch and all(wall.rule == "soft" for wall in self._own_tables)

    @property
    def absorbs_everywhere(self) -> bool:
        """Whether every wall absorbs at least partly. `only_absorbs` needs them to absorb fully."""
        return all(wall.rule == "absorbing" for wall in self.by_wall)

    @property
    def probabilities(self) -> list[float]:
        """The probabilities of the walls and patches that absorb only partly."""
        return [wall.probability for wall in self.by_wall if wall.probability]

    def uptake(self, domain: Domain, least_area: float = 0.0) -> float:
        """Return roughly Σ (area/volume)·p/(1 − p) over the walls and patches that absorb.

        Here p is the probability of absorption, so the sum is infinite if any of them absorbs fully.
        A wall's area per volume is taken to be at least `least_area`.
        """
        areas = [
            max(domain.area_per_volume(wall), least_area) * (name in domain.real_walls)
            for wall, name in enumerate(domain.walls)
        ]
        areas = areas if self.has_parts else [sum(areas)]
        for patch in self.patch or ():
            areas.append(patch.area / domain.bare.volume or least_area)
        return sum(
            area * wall.probability / (1 - wall.probability) if wall.probability else math.inf
            for area, wall in zip(areas, self.by_wall, strict=True)
            if wall.rule == "absorbing"
        )

    def with_longer_steps(self, growth: float) -> Self:
        """Return the walls that absorb at the same rate when steps are `growth` times as long.

        The steps that meet a wall are then fewer by that factor, so the odds p/(1 − p) grow by it.
        """

        def scaled(table: Any) -> Any:
            if not (p := table.probability):
                return table
            return table.model_copy(update={"probability": p * growth / (1 - p + p * growth)})

        parts = {name: scaled(table) for name, table in self.__pydantic_extra__.items()}
        patches = self.patch and tuple(map(scaled, self.patch))
        table: Self = scaled(self)
        return table.model_copy(update={**parts, "patch": patches})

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
        walls = self.by_wall
        table = np.array([_table_row(wall, sigma) for wall in walls])
        table[:, _AMPLITUDE] *= soft_wall_factor
        patches = [[*one.ball[0], one.ball[1], *one.half_sides] for one in self.patch or ()]
        return WallRules(
            table=table,
            patches=np.array(patches or np.zeros((0, 1))),
            whole_path=any(wall.test == "path" for wall in walls),
            acts_at_distance=self.soft or self.logistic,
            refuses=self.refuses,
            refuses_off_patches=all(
                (wall.rule, wall.test) == ("inelastic", "path")
                for wall in walls[: len(walls) - len(patches)]
            ),
            reach=max(wall.reach(sigma) for wall in walls),
            chances=new_chances(
                [wall.probability or 1.0 for wall in walls],
                [RULES.index(wall.otherwise or "inelastic") for wall in walls],
            ),
            periods=self._periods,
        )


def _check_patch(patch: Patch, domain: Domain, taken: set[str]) -> None:
    """Refuse a patch that lies on no wall of the domain, or whose name is among those `taken`."""
    if spelling(patch.name) in taken or len(patch.name) > 100 or not patch.name.isprintable():
        problem = "needs a name of its own, of up to 100 printable characters"
    elif len(patch.ball[0]) != domain.ndim:
        what = "box with two ends" if patch.box else "center with one number"
        problem = f"needs a {what} for each of the {domain.ndim} axes"
    elif not domain.has_walls:
        problem = "has no wall to lie on, since all are periodic; remove it"
    elif patch.box:
        if domain.has_wall_within(np.array(patch.box)):
            return
        problem = "touches no wall; move its box"
    elif (gap := abs(domain.depths(np.array([patch.ball[0]]))[0])) > (
        patch.ball[1] + domain.depth_error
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
