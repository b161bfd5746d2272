"""What the pilot decides before a run begins: whether its time step will do, and its default ranges.

A deck with no force that varies, no [dynamics], no [interaction] and no pore needs no pilot, and
pays nothing for it.
"""

import json
from dataclasses import replace

from rfbm_hpc.deck.build import with_choices
from rfbm_hpc.deck.case import Case, DeckError
from rfbm_hpc.deck.choices import value_at
from rfbm_hpc.deck.ranges import default_ranges
from rfbm_hpc.deck.time_step import (
    MOST_BIAS,
    Finding,
    examine_time_step,
    needs_check,
    time_step_that_will_do,
)
from rfbm_hpc.errors import InputError
from rfbm_hpc.stepping.pilot import LONGEST

# A case is checked with its deck and again when it begins, and cases often share their system.
_findings: dict[str, Finding] = {}
_advice: dict[str, float | None] = {}


def piloted(case: Case) -> Case:
    """Return a case that is about to begin, with the ranges and the bias that the pilot finds.

    Raises
    ------
    DeckError
        If the time step is refused; see `check_time_step`.
    """
    check_time_step(case)
    return with_bias(with_choices(case, default_ranges(case)))


def with_bias(case: Case) -> Case:
    """Return the case with its `time_step_bias`. A stored run gets this, and is never refused."""
    if not needs_check(case.system):
        return case
    finding = _finding(case)
    return replace(case, time_step_bias=float("inf") if finding.unstable else finding.bias)


def check_time_step(case: Case) -> None:
    """Refuse a time step that is unstable, or that is too coarse and was not the user's choice."""
    if not needs_check(case.system):
        return
    finding = _finding(case)
    if finding.undefined:
        raise DeckError(
            "force.formula: is NaN or infinite where the particles start or soon go; move the start, "
            "or make it finite there, as in x/(r + 1e-9) or sqrt(max(x, 0))"
        )
    assert case.source
    given = any(value_at(case.source.tables, ("noise", key)) for key in ("dt", "sigma"))
    if finding.unstable or (finding.too_coarse and not given):
        raise DeckError(_explained(case, finding))


def time_step_warnings(case: Case) -> list[str]:
    """Return the report of a bias that the user's own time step, or a stored run's, brings."""
    if needs_check(case.system) and (finding := _finding(case)).too_coarse:
        return [_explained(case, finding)]
    return []


def _key(case: Case) -> str:
    """Return a text that is equal for cases whose pilot walks are the same."""
    system = {
        name: table for name, table in case.settings.items() if name not in ("run", "measure")
    }
    return json.dumps([system, case.files, min(case.run.steps, LONGEST)])


def _finding(case: Case) -> Finding:
    if (key := _key(case)) not in _findings:
        try:
            _findings[key] = examine_time_step(case.system, case.run.steps)
        except InputError as error:  # a soft wall blew up, or no start could be drawn
            raise DeckError(str(error)) from None
    return _findings[key]


def _explained(case: Case, finding: Finding) -> str:
    """Return the message that says what is wrong with the time step, and which one would do."""
    noise = case.noise
    if (key := _key(case)) not in _advice:
        _advice[key] = time_step_that_will_do(case.system, case.run.steps, finding)
    if finding.unstable:
        problem = f"are unstable in {finding.cause}"
    elif abs(finding.bias) < 2:
        problem = (
            f"do not resolve {finding.cause}: {finding.quantity} comes out about "
            f"{abs(finding.bias):.0%} too {'high' if finding.bias > 0 else 'low'}, where "
            f"{MOST_BIAS:.0%} is tolerated"
        )
    else:
        problem = f"do not resolve {finding.cause}: {finding.quantity} is several times too high"
    cure = "No time step was found that does; weaken the force, or widen the way"
    if dt := _advice[key]:
        diffusion = noise.step_size**2 / (2 * noise.dt**noise.alpha)
        assert case.source
        has_sigma = value_at(case.source.tables, ("noise", "sigma"))
        also = f" and noise.K = {diffusion:.6g} in place of sigma" if has_sigma else ""
        cure = (
            f"Set noise.dt = {dt:g}{also}, "
            f"and take {float(f'{noise.dt / dt:.2g}'):,.10g} times the steps to cover the same time"
        )
        if case.wall.probabilities and not case.dynamics:
            factor = (dt / noise.dt) ** (noise.alpha / 2)
            cure += f". To absorb as fast, multiply each probability's p/(1 − p) by {factor:.2g}"
    return f"noise.dt: steps of dt = {noise.dt:g} {problem}. {cure}"
