"""The keys that give one wall, or a patch of the boundary, its rule."""

import math
from typing import Annotated, Any, Self

from pydantic import ValidationError, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.schema import Positive, Table, Text, Vector, keyword, spelling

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
        if soft and self.test == "path":
            raise BadKeyError("test", "soft walls have no path test; remove it")
        return self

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
