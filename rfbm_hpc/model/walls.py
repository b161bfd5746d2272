"""The deck's [wall] table."""

from typing import Any, ClassVar, Self

import numpy as np
from pydantic import ConfigDict, model_validator

from rfbm_hpc.errors import BadKeyError, FormulaError, InputError
from rfbm_hpc.geometry.domain import Domain
from rfbm_hpc.model.forces import ForceTable
from rfbm_hpc.model.walls_meeting import THROWN_BY_FORCE, THROWN_BY_WALL, WallRule, numbers_of
from rfbm_hpc.model.walls_rules import Patch, Rule, inheriting, parse_patches
from rfbm_hpc.schema import Table, spelling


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

    def resolved(self, domain: Domain) -> Self:
        """If walls may differ, each gets its table, in the shape's order."""
        named, walls, keys = self.__pydantic_extra__, domain.walls, self.model_dump()
        if not (named or self.patch):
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
        """As the rows of `WallRule.table`."""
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

    def compiled(self, sigma: float) -> WallRule:
        table = [numbers_of(wall, sigma) for wall in self.by_wall]
        patches = [[*patch.center, patch.radius] for patch in self.patch or ()]
        return WallRule(
            table=np.array(table),
            patches=np.array(patches or np.zeros((0, 1))),
            whole_path=any(wall.test == "path" for wall in self.by_wall),
            afar=self.soft or self.logistic,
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
