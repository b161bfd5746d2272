"""Takes particles through one time window after another, and has each window measured."""

import numpy as np

from rfbm_hpc.deck.case import Case
from rfbm_hpc.errors import InputError
from rfbm_hpc.jit import bound
from rfbm_hpc.measures.base import Segment
from rfbm_hpc.noise.source import NoiseSource
from rfbm_hpc.physics.walls import THROWN_BY_FORCE, THROWN_BY_WALL
from rfbm_hpc.simulation.tally import Tally
from rfbm_hpc.stepping.fixed.abreast import ABREAST, walk_abreast
from rfbm_hpc.stepping.fixed.loop import walk
from rfbm_hpc.stepping.fixed.steps import Paths

LONGEST_WINDOW = 2**15


class Walker:
    """Holds one group of particles at a time. Its memory does not grow with the number of steps."""

    def __init__(self, case: Case, tallies: list[Tally], window: int = LONGEST_WINDOW) -> None:
        self._case, self._tallies = case, tallies
        domain, sigma = case.domain, case.noise.step_size
        self._noise = NoiseSource(
            case.noise, case.run.seed, case.run.steps, domain.ndim, case.noise_version
        )
        self._window, self.group = min(window, self._noise.length), self._noise.group
        self._paths = Paths(
            origin=np.zeros((self.group, domain.ndim)),
            position=np.zeros((self.group, domain.ndim)),
            path=np.zeros((self.group, domain.ndim, self._window)),
            alive=np.zeros(self.group, np.int64),
            longest=np.zeros(self.group),
        )
        physics = (
            domain.geometry(),
            case.wall.compiled(sigma),
            case.force.compiled(domain.ndim, case.noise.dt),
            sigma,
            domain.origin,
            self._noise.values,
            self._paths,
        )
        abreast = domain.ndim == 1 and case.wall.rule == "inelastic" and self.group >= ABREAST
        self._walk = bound(walk_abreast if abreast else walk, *physics, later=(0, 0, 0, 0, 0))
        for tally in tallies:
            tally.watch(self._paths)
        self._absorbing = case.wall.rule == "absorbing"
        self._rows, self._base, self.step = (0, 0), 0, 0
        self._unseen_until = 0  # no measurement samples the next steps, up to this one

    def warm_up(self) -> None:
        """Load the kernels that are not bound: those of the noise and of the starts."""
        self._noise.load(0, 0)
        self._case.start.points(self._case.domain, self._case.run.seed, 0, 1)

    def take(self, first: int, stop: int, step: int, positions: np.ndarray | None) -> None:
        """Pick up particles of one group where they were left."""
        case, paths = self._case, self._paths
        self._base, self.step, self._unseen_until = first - first % self.group, step, step
        self._rows = (first - self._base, stop - self._base)
        rows = slice(*self._rows)
        paths.origin[rows] = case.start.points(case.domain, case.run.seed, first, stop - first)
        paths.position[rows] = paths.origin[rows] if positions is None else positions
        if step == 0:
            paths.path[rows, :, 0], paths.alive[rows] = paths.origin[rows], 1
            self._measure(1)

    @property
    def positions(self) -> np.ndarray:
        return self._paths.position[slice(*self._rows)]

    def advance(self) -> None:
        """Walk and measure one window."""
        steps = self._case.run.steps - self.step
        if self._absorbing and np.isnan(self.positions).all():
            self._paths.alive[:] = 0
        else:
            _, offset = self._noise.load(self._base, self.step)
            steps = min(steps, self._window, self._noise.length - offset)
            unseen = min(max(self._unseen_until - self.step, 0), steps)
            fate = self._walk(*self._rows, offset, steps, unseen)
            if fate in (THROWN_BY_FORCE, THROWN_BY_WALL):
                raise InputError(self._blow_up(fate))
        self.step += steps
        if self.step > self._unseen_until:
            self._measure(steps)

    def _measure(self, steps: int) -> None:
        """Record the steps just taken."""
        segment = Segment(*self._rows, self._base, self.step - steps, steps)
        for tally in self._tallies:
            tally.record(segment)
        self._unseen_until = min([tally.unseen_until(self.step) for tally in self._tallies])

    def _blow_up(self, fate: int) -> str:
        wall, force = self._case.wall, self._case.force
        if fate == THROWN_BY_WALL:
            return (
                f"wall.decay = {wall.decay:g}: the soft wall's force blew up, throwing a particle over "
                f"a million steps' lengths. Lower wall.decay until decay·sigma is well below 1."
            )
        return (
            f"force.{'potential' if force.potential else 'drift'}: the force is too strong for the "
            f"time step, and the walk blew up. Lower noise.dt, or weaken the force."
        )
