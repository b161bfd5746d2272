"""The deck's [noise] table."""

import math
from decimal import Decimal
from typing import Annotated, Self

from pydantic import Field, model_validator

from rfbm_hpc.errors import BadKeyError
from rfbm_hpc.noise.correlation import Correlation
from rfbm_hpc.noise.splitting import LEAST_ALPHA
from rfbm_hpc.schema import LARGEST, Positive, Table, between, keyword

# Stored in every result. It covers all that decides the numbers drawn, STREAM_ABOVE too.
# Version 1 designed the stream's filters with BLAS; runs that began on it finish on it.
NOISE_VERSION = 2
STREAM_ABOVE = 2**16  # steps; below, the coarse windows of a new particle cost more than they save


class Tempering(Table):
    form: Annotated[str, keyword("exponential", "power")]
    time: Positive
    mu: Annotated[float, between(1e-6, 1e3)] | None = Field(None, alias="exponent")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.form == "power" and self.mu is None:
            raise BadKeyError("exponent", 'is needed with form = "power"')
        if self.form != "power" and self.mu is not None:
            raise BadKeyError("exponent", 'applies only to form = "power"; remove it')
        return self


class NoiseTable(Table):
    given_alpha: Annotated[float, between(0, 2)] | None = Field(None, alias="alpha")
    hurst: Annotated[float, between(0, 1)] | None = None
    gamma: Annotated[float, between(0, 2)] | None = None
    sigma: Positive | None = None
    k: Positive | None = None
    dt: Positive = 1.0
    method: Annotated[str, keyword("auto", "circulant", "stream", "tree")] = "auto"
    distribution: Annotated[str, keyword("gaussian", "binary", "uniform")] = "gaussian"
    tempering: Tempering | None = None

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
        """α, however it was given."""
        if self.gamma is not None:  # in decimal, so that gamma = 1.1 is alpha = 0.9 to the bit
            return float(2 - Decimal(repr(self.gamma)))
        return 2 * self.hurst if self.hurst is not None else self.given_alpha or 0.0

    @property
    def step_size(self) -> float:
        """σ, however it was given."""
        return self.sigma or math.sqrt(2 * (self.k or 0.5) * self.dt**self.alpha)

    @property
    def correlation(self) -> Correlation:
        if self.tempering is None:
            return Correlation(self.alpha)
        return Correlation(self.alpha, self.tempering.time / self.dt, self.tempering.mu)

    def resolved(self, steps: int) -> Self:
        """The same noise, spelt with alpha, sigma and a definite method."""
        method = self.method
        if method == "auto":
            method = "stream" if steps > STREAM_ABOVE else "circulant"
        spelt = {"given_alpha": self.alpha, "sigma": self.step_size, "method": method}
        return self.model_copy(update={"hurst": None, "gamma": None, "k": None, **spelt})

    def rounding_share(self, steps: int) -> float:
        """By what share single precision raises the variance of a sum of `steps` samples."""
        if self.method == "tree":  # its sums are exact
            return 0.0
        correlated_steps = max(min(steps, self.correlation.time), 1)
        return 1.2e-14 * correlated_steps ** (1 - self.alpha)
