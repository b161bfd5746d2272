"""Takes every step, a window of noise at a time."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from rfbm_hpc.jit import bound
from rfbm_hpc.model.walls import check_fate
from rfbm_hpc.noise.source import NoiseSource
from rfbm_hpc.stepping.fixed import walk
from rfbm_hpc.stepping.fixed_abreast import ABREAST, seldom_free, walk_abreast
from rfbm_hpc.stepping.method import Method, Stepper
from rfbm_hpc.stepping.method_paths import new_paths


class FixedMethod(Method):
    def stepper(self, seed: int, noise_version: int, window: int) -> Stepper:
        return _FixedStepper(self, seed, noise_version, window)


class EveryStep(Stepper):
    """Feeds windows of noise to a kernel whose last arguments are those of `walk`."""

    def __init__(
        self,
        method: Method,
        seed: int,
        noise_version: int,
        window: int,
        quantities: int = 0,
        streams: int = 1,
    ) -> None:
        self._method, axes = method, method.domain.ndim
        self._noise = NoiseSource(method.noise, seed, method.steps, axes, noise_version, streams)
        self._noise.load(0, 0)
        self._window, group = min(window, self._noise.length), self._noise.group
        self.paths = new_paths(group, axes, self._window, True, quantities)
        self.state = method.new_state(group)

    def _bound(self, kernel: Callable[..., int], *own: Any) -> Callable[..., int]:
        sizes = self._method.noise.step_size, self._method.domain.origin
        return bound(kernel, *own, *sizes, self._noise.values, self.paths, later=(0,) * 6)

    @abstractmethod
    def _kernel_for(self, particles: int) -> Callable[..., int]: ...

    def advance(self, base: int, rows: slice, step: int, unseen: int) -> int:
        method, particles = self._method, rows.stop - rows.start
        _, offset = self._noise.load(base + rows.start, step, particles)
        steps = min(method.steps - step, self._window, self._noise.length - offset)
        walk = self._kernel_for(particles)
        fate = walk(rows.start, rows.stop, offset, step, steps, min(unseen, steps))
        check_fate(fate, method.wall, method.force)
        return steps


class _FixedStepper(EveryStep):
    def __init__(self, method: Method, seed: int, noise_version: int, window: int) -> None:
        domain, noise = method.domain, method.noise
        on_a_line = domain.ndim == 1 and method.wall.refuses
        streams = ABREAST if on_a_line and seldom_free(method) else 1
        super().__init__(method, seed, noise_version, window, streams=streams)
        own = (
            domain.geometry(),
            method.wall.compiled(noise.step_size),
            method.force.compiled(domain.ndim, noise.dt),
        )
        abreast = on_a_line and self._noise.group >= ABREAST
        self._together = self._alone = self._bound(walk_abreast if abreast else walk, *own)
        if abreast and noise.method == "stream":  # a rank may have a single long walk
            self._alone = self._bound(walk, *own)

    def _kernel_for(self, particles: int) -> Callable[..., int]:
        return self._together if particles > 1 else self._alone
