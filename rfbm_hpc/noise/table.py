"""The deck's [noise] table: the correlation and the size of the steps, and their generator."""

import math
from decimal import Decimal
from typing import Annotated, Self

from pydantic import Field, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.splitting import LEAST_ALPHA
from rfbm_hpc.schema import LARGEST, Positive, Table, between, keyword

# Every result stores this version, which covers all that decides the numbers drawn, STREAM_ABOVE too.
# Version 1 designs the filters of the stream with BLAS. A run that began on it is finished on it.
NOISE_VERSION = 2
# In shorter runs, the coarse levels that the stream makes for a new particle cost more than they save.
STREAM_ABOVE = 2**16


class Tempering(Table):
    """A cut-off of the correlations between steps at long times."""

    form: Annotated[str, keyword("exponential", "power")]
    """How the correlation of steps a time t apart is damped: "exponential" multiplies it by
    exp(−t/time), and "power" by (1 + t/time)^−exponent.
    """
    time: Positive
    """The tempering time, in the units of `dt`."""
    mu: Annotated[float, between(1e-6, 1e3)] | None = Field(None, alias="exponent")
    """The exponent μ, between 10^−6 and 1000. It is needed with form = "power", and only there."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.form == "power" and self.mu is None:
            raise BadKeyError("exponent", 'is needed with form = "power"')
        if self.form != "power" and self.mu is not None:
            raise BadKeyError("exponent", 'applies only to form = "power"; remove it')
        return self


class NoiseTable(Table):
    """The [noise] table: how the steps are correlated, and how large they are."""

    given_alpha: Annotated[float, between(0, 2)] | None = Field(None, alias="alpha")
    """The exponent α of the mean square displacement, ⟨x²⟩ ∝ t^α, between 0 and 2. Give one of
    `alpha`, `hurst` and `gamma`.
    """
    hurst: Annotated[float, between(0, 1)] | None = None
    """The Hurst exponent H = α/2, in place of `alpha`."""
    gamma: Annotated[float, between(0, 2)] | None = None
    """The exponent γ = 2 − α with which the correlation of steps decays, in place of `alpha`."""
    sigma: Positive | None = None
    """The standard deviation σ of one step along each axis, a length. Without it, σ² = 2K·dt^α."""
    k: Positive | None = None
    """The generalised diffusion coefficient K in ⟨x²⟩ = 2K·t^α, in place of `sigma`. Without
    either, K is 0.5.
    """
    dt: Positive = 1.0
    """The time that one step takes."""
    method: Annotated[str, keyword("auto", "circulant", "stream", "tree")] = "auto"
    """The generator: "circulant", "stream" or "tree". "auto" takes the tree with [adaptive], and
    otherwise the stream, unless the deck gives up to 2^16 steps and no wall absorbs. A circulant
    run cannot be made longer.
    """
    distribution: Annotated[str, keyword("gaussian", "binary", "uniform")] = "gaussian"
    """The distribution of one step: "gaussian", "binary", which is ±σ, or "uniform", which is
    σ wide and so has the variance σ²/12.
    """
    tempering: Tempering | None = None
    """A table that cuts the correlations off at long times. Without it they last for ever."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.at_most_one_of("alpha", "hurst", "gamma")
        self.at_most_one_of("sigma", "k")
        if not self.given("alpha", "hurst", "gamma"):
            raise BadKeyError("alpha", "is missing; give one of alpha, hurst and gamma")
        if not 0 < self.alpha < 2:
            raise BadKeyError("gamma", "is too close to 0 to be told from it")
        if not 1 / LARGEST <= self.step_size <= LARGEST:
            raise BadKeyError("dt", f"gives sigma = {self.step_size:g}; choose other units")
        if self.method == "tree" and (obstacle := self.conflict_with_tree()):
            raise obstacle
        return self

    def conflict_with_tree(self) -> BadKeyError | None:
        """Return the error that says why the tree cannot make this noise, or None if it can."""
        cure = 'the tree noise; use method = "stream", without [adaptive]'
        if self.tempering:
            return BadKeyError("tempering", f"is not self-similar, so it cannot be made as {cure}")
        if self.alpha < LEAST_ALPHA:
            return BadKeyError(
                self.given("alpha", "hurst", "gamma")[0],
                f"below alpha = {LEAST_ALPHA}, sums are off by over 1% in variance in {cure}",
            )
        return None

    @property
    def alpha(self) -> float:
        """The exponent α, however the deck gave it."""
        if self.gamma is not None:  # in decimal, so that gamma = 1.1 is alpha = 0.9 to the bit
            return float(2 - Decimal(repr(self.gamma)))
        return 2 * self.hurst if self.hurst is not None else self.given_alpha or 0.0

    @property
    def step_size(self) -> float:
        """The size σ of a step, however the deck gave it."""
        return self.sigma or math.sqrt(2 * (self.k or 0.5) * self.dt**self.alpha)

    @property
    def correlation(self) -> Correlation:
        """The correlation of the steps, with the tempering time in steps."""
        if self.tempering is None:
            return Correlation(self.alpha)
        return Correlation(self.alpha, self.tempering.time / self.dt, self.tempering.mu)

    def resolved(self, steps: int) -> Self:
        """Return the same noise, spelt with alpha, sigma and a definite method for so many steps."""
        method = self.method
        if method == "auto":
            method = "stream" if steps > STREAM_ABOVE else "circulant"
        spelt = {"given_alpha": self.alpha, "sigma": self.step_size, "method": method}
        return self.model_copy(update={"hurst": None, "gamma": None, "k": None, **spelt})

    def rounding_share(self, steps: int) -> float:
        """Return the share by which single precision raises the variance of a sum of so many steps."""
        if self.method == "tree":  # its sums are exact
            return 0.0
        correlated_steps = max(min(steps, self.correlation.time), 1)
        return 1.2e-14 * correlated_steps ** (1 - self.alpha)
