"""Predicts what a run will cost, by timing a short trial of a stand-in that needs little memory."""

import contextlib
import math
import time
from dataclasses import replace
from typing import cast

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.deck.exponent import MEASUREMENT, ExponentCase
from rfbm_hpc.deck.sizing import SECONDS_PER_STEP, cost_of_a_particle
from rfbm_hpc.engine.local_ensemble import Walker
from rfbm_hpc.errors import BadKeyError, RfbmError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.obstacles import with_obstacles
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.base import Measure, Scene
from rfbm_hpc.measures.decay import Rates
from rfbm_hpc.measures.grid import Grid
from rfbm_hpc.measures.histogram import HistogramPlan
from rfbm_hpc.measures.plan import Plan
from rfbm_hpc.measures.solver_stages import least_cost
from rfbm_hpc.measures.tally import Tally
from rfbm_hpc.model.start import StartTable
from rfbm_hpc.noise.source import NoiseSource
from rfbm_hpc.stepping.adaptive.method import AdaptiveMethod, AdaptiveStepper
from rfbm_hpc.stepping.populations import SIZES, Setup

LONGEST_CIRCULANT = 2**18
_TRIAL_POPULATIONS = 8
_MOST_PIXELS = 2**20
_MOST_BYTES = 2**24  # for each measurement
_TRIAL_WIDTH = 2000  # of the domain in an adaptive trial, in units of its finest blocks' size
_COARSER = 3  # levels between the finest blocks of the two adaptive trials
_STRETCHES = 10  # the places at which a long fixed walk is timed
_SECONDS_EACH = 0.03  # at each of those places


def has_large_mask(case: Case) -> bool:
    """Return whether the domain is a mask so large that `stand_in` makes it coarser."""
    return isinstance(case.domain, Mask) and case.domain.pixels.tissue.size > _MOST_PIXELS


def stand_in(case: Case) -> Case:
    """Return a case that steps at about the speed of this one, in little memory.

    A large mask and large histograms are made coarser, and long circulant noise becomes a stream.
    """
    domain, start, noise, run = case.domain, case.start, case.noise, case.run
    if has_large_mask(case):
        domain = with_obstacles(cast(Mask, domain.bare).coarser(_MOST_PIXELS))
        if start.position is None or not domain.holds(start.position):
            start = StartTable(uniform=True)
    if noise.method == "circulant" and run.steps > LONGEST_CIRCULANT:
        noise = noise.model_copy(update={"method": "stream"})
    system = replace(case.system, domain=domain, start=start, noise=noise)
    scene = Scene(system, run.particles, run.steps, 1, adaptive=bool(case.adaptive))
    plans = {}
    for name, plan in case.plans.items():
        if domain is not case.domain and isinstance(plan, HistogramPlan):
            plan = _planned_again(case.measures[name], plan, scene)
        plans[name] = _shrunk(plan, scene)
    return replace(case, system=system, plans=plans)


def _planned_again(measure: Measure, plan: HistogramPlan, scene: Scene) -> Plan:
    with contextlib.suppress(BadKeyError):  # it may need labels or holes that the coarse mask lacks
        return measure.plan(scene, Inputs(None))
    return _coarse_grid(plan, scene)


def _shrunk(plan: Plan, scene: Scene) -> Plan:
    """Return the plan with as few batches, bins and rows as keep it within _MOST_BYTES."""
    if plan.layout.memory > _MOST_BYTES:
        plan = replace(plan, batches=1)
    if plan.layout.memory > _MOST_BYTES and isinstance(plan, HistogramPlan):
        plan = _coarse_grid(plan, scene)
    if plan.layout.memory > _MOST_BYTES:  # paths, or moments at very many times
        rows, kept = plan.rows, max(_MOST_BYTES * len(plan.rows.stop) // plan.layout.memory, 1)
        plan = replace(plan, rows=rows._replace(start=rows.start[:kept], stop=rows.stop[:kept]))
    return plan


def _coarse_grid(plan: HistogramPlan, scene: Scene) -> HistogramPlan:
    """Return a plan that takes the same samples as this one, but counts them on a small grid."""
    cells = _MOST_BYTES / (16 if scene.adaptive else 4) / len(plan.rows.stop)
    far = scene.cloud or 1e6 * scene.sigma
    bounds = np.nan_to_num(scene.domain.bounds[:3], posinf=far, neginf=-far)
    bins = int(np.clip(cells ** (1 / len(bounds)), 1, 1024))
    axes = list("xyz"[: len(bounds)])
    grid = Grid.model_validate(
        {"kind": "grid", "axes": axes, "bins": bins, "range": bounds.tolist()}
    )
    return replace(plan, batches=1, bins=grid.make_bins(scene, Inputs(None)))


def seconds_per_step(case: Case, patience: float = 1.0) -> float:
    """Return the seconds that one core needs for one step of one particle, on average.

    An adaptive walk is tried for about `patience` seconds.
    """
    small = stand_in(case)
    if isinstance(method := small.method, AdaptiveMethod):
        return _adaptive_seconds_per_particle(small, method, patience) / case.run.steps
    return _fixed_seconds_per_step(small) + (
        _circulant_seconds_per_step(case) if small.noise != case.noise else 0.0
    )


def expected_seconds(case: Case) -> float:
    """Return the core-seconds of a run. Only a run that looks long is worth a timed trial."""
    counted = case.run.particles * cost_of_a_particle(case) * SECONDS_PER_STEP
    if counted < 60 or case.system.leaving_steps:  # A trial does not know when particles leave.
        return counted
    with contextlib.suppress(RfbmError):  # The run itself reports what goes wrong in a step.
        return seconds_per_step(case, patience=0.2) * case.total_steps
    return counted


def solver_seconds(case: ExponentCase) -> float:
    """Return the core-seconds of the exponent solver, if its first step turns out fine enough."""
    setup = Setup(case.tip.round_level + 4, SIZES[1])
    tally = Tally(case.plans[MEASUREMENT])
    walker = Walker(replace(case, schedule=((setup, _TRIAL_POPULATIONS),)), [tally])
    began = time.process_time()
    for population in range(_TRIAL_POPULATIONS):
        walker.take(population, population + 1, 0, None)
        while walker.step < case.run.steps:
            walker.advance()
    per_cost = (time.process_time() - began) / (_TRIAL_POPULATIONS * setup.cost)
    scatter = float(Rates(case.tip, tally.cells).scatter[setup.cell])
    return per_cost * least_cost(case.tip, scatter, case.error)


def _circulant_seconds_per_step(case: Case) -> float:
    """Scale the cost of the circulant noise up from a shorter transform, as n·log n."""
    noise = NoiseSource(case.noise, case.run.seed, LONGEST_CIRCULANT, case.domain.ndim)
    noise.load(0, 0)
    began = time.perf_counter()
    noise.load(noise.group, 0)
    each = (time.perf_counter() - began) / (noise.group * LONGEST_CIRCULANT)
    return each * math.log(case.run.steps, LONGEST_CIRCULANT)


def _walker_for(case: Case) -> Walker:
    return Walker(case, [Tally(plan) for plan in case.plans.values()])


def _fixed_seconds_per_step(case: Case) -> float:
    """Time a fixed walk. A long one is tried at ten places, as only some stretches are measured."""
    walker = _walker_for(case)
    steps, group = case.run.steps, walker.group
    short = case.noise.method == "circulant" or steps * case.method.together <= 2**20
    spent, taken = 0.0, 0
    for stretch in range(-1, _STRETCHES):  # the first is for warming up
        first = 0 if short else steps * (2 * max(stretch, 0) + 1) // (2 * _STRETCHES)
        began = time.perf_counter()
        walker.take((stretch + 1) * group, (stretch + 2) * group, first, None)
        if not short:  # leave out the start of a particle, which a long walk does not notice
            walker.advance()
            began, first = time.perf_counter(), walker.step
        while walker.step < steps and (short or time.perf_counter() < began + _SECONDS_EACH):
            walker.advance()
        if stretch >= 0 and walker.step > first:
            spent += (time.perf_counter() - began) / ((walker.step - first) * group)
            taken += 1
    return spent / taken if taken else 0.0


def _adaptive_seconds_per_particle(case: Case, method: AdaptiveMethod, patience: float) -> float:
    """Time an adaptive walk, of which one crossover time may take hours at tolerance 0.

    The walk is self-similar. So it is tried twice, with blocks of two sizes in place of single
    steps, and the rest is extrapolated: each finer level adds 2^(α/2) times what the last one did.
    """
    walker, hurst = _walker_for(case), case.noise.alpha / 2
    stepper, steps, finest = walker.stepper, case.run.steps, 0
    assert isinstance(stepper, AdaptiveStepper)
    if method.follows_walls:
        finest = max(
            round(math.log2(min(method.crossover, steps) / _TRIAL_WIDTH ** (1 / hurst))), 0
        )

    def walk(particle: int, until: int, deadline: float) -> int:
        walker.take(case.run.particles + particle, case.run.particles + particle + 1, 0, None)
        while walker.step < until and time.process_time() < deadline:
            walker.advance()
        return walker.step

    stepper.stop_refining_at(finest)
    began, reached = time.process_time(), list[int]()
    while time.process_time() < began + patience:
        reached.append(walk(len(reached), steps, began + patience))
    spent = time.process_time() - began
    if finest:
        stepper.stop_refining_at(finest + _COARSER)
        began = time.process_time()
        for particle, until in enumerate(reached):
            walk(particle, until, math.inf)
        refining = max(spent - (time.process_time() - began), 0) / (1 - 2 ** (-_COARSER * hurst))
        spent += refining * (2 ** (finest * hurst) - 1)
    return spent / max(sum(map(method.effort, reached)), 1e-9)
