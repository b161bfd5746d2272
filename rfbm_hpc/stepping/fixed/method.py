"""Takes every step, a window of noise at a time."""

from rfbm_hpc.jit import bound
from rfbm_hpc.noise.source import NoiseSource
from rfbm_hpc.physics.walls import check_fate
from rfbm_hpc.stepping.fixed.abreast import ABREAST, walk_abreast
from rfbm_hpc.stepping.fixed.loop import walk
from rfbm_hpc.stepping.method import Method, Stepper
from rfbm_hpc.stepping.paths import new_paths


class FixedMethod(Method):
    def stepper(self, seed: int, noise_version: int, window: int) -> Stepper:
        return _FixedStepper(self, seed, noise_version, window)


class _FixedStepper(Stepper):
    def __init__(self, method: Method, seed: int, noise_version: int, window: int) -> None:
        self._method, domain, sigma = method, method.domain, method.noise.step_size
        self._noise = NoiseSource(method.noise, seed, method.steps, domain.ndim, noise_version)
        self._noise.load(0, 0)
        self._window, group = min(window, self._noise.length), self._noise.group
        self.paths, self.state = new_paths(group, domain.ndim, self._window, every_step=True), {}
        abreast = domain.ndim == 1 and method.wall.refuses and group >= ABREAST
        self._walk = bound(
            walk_abreast if abreast else walk,
            domain.geometry(),
            method.wall.compiled(sigma),
            method.force.compiled(domain.ndim, method.noise.dt),
            sigma,
            domain.origin,
            self._noise.values,
            self.paths,
            later=(0, 0, 0, 0, 0, 0),
        )

    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        method, (_, offset) = self._method, self._noise.load(base, step)
        steps = min(method.steps - step, self._window, self._noise.length - offset)
        fate = self._walk(rows.start, rows.stop, offset, step, steps, min(unseen, steps))
        check_fate(fate, method.wall, method.force)
        return steps
