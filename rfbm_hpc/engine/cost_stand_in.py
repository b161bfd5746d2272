"""A case that steps at about the speed of another, in little memory."""

import contextlib
from dataclasses import replace
from typing import cast

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.geometry.shapes.mask.domain import Mask
from rfbm_hpc.geometry.shapes.obstacles import with_obstacles
from rfbm_hpc.inputs import Inputs
from rfbm_hpc.measures.base import Measure, Plan, Scene
from rfbm_hpc.measures.grid import Grid
from rfbm_hpc.measures.histogram import HistogramPlan
from rfbm_hpc.model.start import StartTable

LONGEST_CIRCULANT = 2**18
_MOST_PIXELS = 2**20
_MOST_BYTES = 2**24  # for each measurement


def stand_in(case: Case) -> Case:
    """A large mask and large histograms get coarser, and long circulant noise becomes a stream."""
    domain, start, noise, run = case.domain, case.start, case.noise, case.run
    if isinstance(domain, Mask) and domain.pixels.tissue.size > _MOST_PIXELS:
        domain = with_obstacles(cast(Mask, domain.bare).coarser(_MOST_PIXELS))
        if start.position is None or not domain.holds(start.position):
            start = StartTable(uniform=True)
    if noise.method == "circulant" and run.steps > LONGEST_CIRCULANT:
        noise = noise.model_copy(update={"method": "stream"})
    scene = Scene(
        domain,
        noise,
        case.wall,
        case.force,
        run.particles,
        run.steps,
        1,
        adaptive=bool(case.adaptive),
        dynamics=case.dynamics,
    )
    plans = {}
    for name, plan in case.plans.items():
        if domain is not case.domain and isinstance(plan, HistogramPlan):
            plan = _planned_again(case.measures[name], plan, scene)
        plans[name] = _small(plan, scene)
    return replace(case, domain=domain, start=start, noise=noise, plans=plans)


def _planned_again(measure: Measure, plan: HistogramPlan, scene: Scene) -> Plan:
    with contextlib.suppress(BadKeyError):  # it needs labels, a file, or a hole that is lost
        return measure.plan(scene, Inputs(None))
    return _coarse_grid(plan, scene)


def _small(plan: Plan, scene: Scene) -> Plan:
    if plan.memory > _MOST_BYTES:
        plan = replace(plan, batches=1)
    if plan.memory > _MOST_BYTES and isinstance(plan, HistogramPlan):
        plan = _coarse_grid(plan, scene)
    if plan.memory > _MOST_BYTES:  # paths, or moments at very many times
        rows, kept = plan.rows, max(_MOST_BYTES * len(plan.rows.stop) // plan.memory, 1)
        plan = replace(plan, rows=rows._replace(start=rows.start[:kept], stop=rows.stop[:kept]))
    return plan


def _coarse_grid(plan: HistogramPlan, scene: Scene) -> HistogramPlan:
    """It takes the same samples."""
    cells, far = (
        _MOST_BYTES / (16 if scene.adaptive else 4) / len(plan.rows.stop),
        scene.cloud or 1e6 * scene.sigma,
    )
    bounds = np.nan_to_num(scene.domain.bounds[:3], posinf=far, neginf=-far)
    bins = int(np.clip(cells ** (1 / len(bounds)), 1, 1024))
    axes = list("xyz"[: len(bounds)])
    grid = Grid.model_validate(
        {"kind": "grid", "axes": axes, "bins": bins, "range": bounds.tolist()}
    )
    return replace(plan, batches=1, bins=grid.make_bins(scene, Inputs(None)))
