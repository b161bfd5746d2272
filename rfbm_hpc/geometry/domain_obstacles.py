"""The key `obstacles` of every [domain] table."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.schema import Seed, Table, count, list_of, number, positive

MOST_OBSTACLES = 10**5
Count = Annotated[int, count(1, MOST_OBSTACLES)]


def _centres(value: Any) -> tuple[tuple[float, ...], ...]:
    if not isinstance(value, list | tuple) or not all(isinstance(p, list | tuple) for p in value):
        raise ValueError("must be a list of points, such as [[0, 5], [3, -2]]")
    if len(value) > MOST_OBSTACLES:
        raise ValueError(f"must be at most {MOST_OBSTACLES:,} points")
    return list_of(lambda point: list_of(number, point), value)


class ObstaclesTable(Table):
    centers: Annotated[tuple[tuple[float, ...], ...], BeforeValidator(_centres)] | None = None
    count: Count | None = None
    radius: Annotated[tuple[float, ...], BeforeValidator(lambda value: list_of(positive, value))]
    seed: Seed | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.at_most_one_of("centers", "count")
        self.at_most_one_of("centers", "seed")
        if not (number := self.count or len(self.centers or ())):
            raise BadKeyError(
                "centers", "is missing; list them, or give a count to place at random"
            )
        if len(self.radius) not in (1, number):
            raise BadKeyError("radius", f"must be one number, or one for each of the {number:,}")
        return self
