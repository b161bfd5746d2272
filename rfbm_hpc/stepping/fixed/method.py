"""Takes every step, a window of noise at a time."""

from collections.abc import Callable
from typing import Any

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


class EveryStep(Stepper):
    """Feeds windows of noise to a kernel whose last arguments are those of `walk`."""

    def __init__(
        self, method: Method, seed: int, noise_version: int, window: int, quantities: int = 0
    ) -> None:
        self._method, domain = method, method.domain
        self._noise = NoiseSource(method.noise, seed, method.steps, domain.ndim, noise_version)
        self._noise.load(0, 0)
        self._window, group = min(window, self._noise.length), self._noise.group
        self.paths = new_paths(group, domain.ndim, self._window, True, quantities)
        self.state = method.new_state(group)

    def _bind(self, kernel: Callable[..., int], *own: Any) -> None:
        sizes = self._method.noise.step_size, self._method.domain.origin
        self._walk = bound(kernel, *own, *sizes, self._noise.values, self.paths, later=(0,) * 6)

    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        method, (_, offset) = self._method, self._noise.load(base, step)
        steps = min(method.steps - step, self._window, self._noise.length - offset)
        fate = self._walk(rows.start, rows.stop, offset, step, steps, min(unseen, steps))
        check_fate(fate, method.wall, method.force)
        return steps


class _FixedStepper(EveryStep):
    def __init__(self, method: Method, seed: int, noise_version: int, window: int) -> None:
        super().__init__(method, seed, noise_version, window)
        domain, noise = method.domain, method.noise
        abreast = domain.ndim == 1 and method.wall.refuses and self._noise.group >= ABREAST
        self._bind(
            walk_abreast if abreast else walk,
            domain.geometry(),
            method.wall.compiled(noise.step_size),
            method.force.compiled(domain.ndim, noise.dt),
        )
