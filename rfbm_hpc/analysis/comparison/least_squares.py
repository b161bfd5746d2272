"""Fits a simulated density to data by least squares, allowing for the simulation's own noise.

With the data y and the prediction m, the sum of squares is

    S = Σ (y − m)² − Σ d²,    d = (m_A − m_B)/2,

where m_A and m_B are the predictions from two independent halves of the particles. The second term
removes what the run's noise adds to the first. Without it, the fit would prefer quiet cases to right
ones. A `Model` says how a density turns into a prediction, and how its data scatter.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, orth
from scipy.optimize import lsq_linear
from scipy.special import stdtrit

from rfbm_hpc.analysis.comparison.density import EVERY, LEFT_OUT, WHOLE, WHOLE_AND_HALVES

# Σd² is held below this share of Σ(m − m₀)², where m₀ is the null model's prediction. A density that
# is all noise could otherwise lower S without end.
_MOST_NOISE = 0.8
_LEAST_CURVATURE = 0.02  # of S, as a share of the curvature without its second term
_MOST_LEVERAGE = 0.9  # A leverage of 1 would make the correction of the residuals infinite.
_PRIOR_SPREAD = 0.5  # the error of a parameter that only its range fixes, as a share of that range
_MOST_ITERATIONS, _PROFILE_STEPS = 30, 4
_CONVERGED = 0.05  # A fit ends when S would fall by less than this times the mean square residual.
_STEP = 1e-7  # of a finite difference, as a share of the parameter's range

# A family takes the values of the swept keys, and returns the chosen versions of the density there.
Family = Callable[[tuple[float, ...], slice], np.ndarray]


class Error(NamedTuple):
    """A standard error, and the degrees of freedom with which it is known."""

    size: float
    freedom: float = math.inf

    @classmethod
    def together(cls, *parts: "Error") -> "Error":
        """Add errors in quadrature, with Satterthwaite's degrees of freedom."""
        variance = sum(part.size**2 for part in parts)
        denominator = sum(part.size**4 / part.freedom for part in parts)
        return cls(math.sqrt(variance), variance**2 / denominator if denominator else math.inf)

    @classmethod
    def of_sum(cls, parts: np.ndarray) -> "Error":
        """Return the error of a sum of independent parts, from their scatter."""
        if len(parts) < 2:
            return cls(0.0)
        return cls(math.sqrt(len(parts) * parts.var(ddof=1)), len(parts) - 1)

    @property
    def margin(self) -> float:
        """The half width of an interval of 95%."""
        return self.size * float(stdtrit(min(self.freedom, 1e6), 0.975))


class Model(ABC):
    """How data depend on a density and on nuisance parameters, such as the brightness of a stain.

    Attributes
    ----------
    observed
        The data, of shape (value,), each divided by its typical scatter.
    bounds
        The least and the greatest value of each parameter, of shape (2, parameter). Parameters
        come last if a prediction is cheap to update when they change.
    even, even_bounds
        The versions of the null model's density, and the bounds of its parameters.
    block
        For each value, the number of a block. Different blocks are taken to be independent.
    absorbed
        Vectors of shape (value,) that the model has already fitted and projected out of `observed`.
    negligible
        A difference in S that is too small to mean anything, however little the data scatter.
    passes
        How often a sweep is fitted, each time with the scatter that the fit before has found.
    """

    observed: np.ndarray
    bounds: np.ndarray
    even: np.ndarray
    even_bounds: np.ndarray
    block: np.ndarray
    absorbed: Sequence[np.ndarray] = ()
    negligible = 1e-6
    passes = 1

    @abstractmethod
    def predict(self, parameters: np.ndarray, densities: np.ndarray) -> np.ndarray:
        """Return what `observed` would be for some versions of a density, by (version, value)."""

    @abstractmethod
    def first_guess(self, density: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        """Return parameters to start from. `near` are those that suited another density."""

    @abstractmethod
    def learn_scatter(self, fit: "Fit") -> None:
        """Weigh the data by the scatter that a fit leaves. Earlier fits then no longer apply."""

    def error_of_sum(self, weights: np.ndarray, terms: np.ndarray) -> Error:
        """Return the error that the data's scatter gives to Σ weights·residuals.

        `terms` are those products, corrected for the simulation's noise.
        """
        return Error.of_sum(np.bincount(self.block, terms))


@dataclass(eq=False)
class Fit:
    """A model and a family of densities, evaluated at one choice of the keys and the parameters.

    Attributes
    ----------
    model, family
        The model of the data, and the density as a function of the swept keys.
    point
        The values of the family's keys, followed by the model's parameters. A single case has no keys.
    bounds
        The range of each of those, of shape (2, entry).
    null
        The fit of the null model. If it is None, the simulation's noise is not allowed for.
    """

    model: Model
    family: Family
    point: np.ndarray
    bounds: np.ndarray
    null: "Fit | None"

    @property
    def keys(self) -> tuple[float, ...]:
        return tuple(self.point[: -len(self.parameters)].tolist())

    @property
    def parameters(self) -> np.ndarray:
        return self.point[-self.model.bounds.shape[1] :]

    def at(self, point: np.ndarray) -> "Fit":
        """Return the same model and family at another point."""
        return Fit(self.model, self.family, point, self.bounds, self.null)

    def predicted(self, which: slice, family: Family | None = None) -> np.ndarray:
        """Return the prediction from some versions of the density, or from those of another family."""
        return self.model.predict(self.parameters, (family or self.family)(self.keys, which))

    @cached_property
    def _evaluated(self) -> tuple[np.ndarray, float]:
        """The residuals y − m and the noise d, and the factor by which d was reduced if too large."""
        whole, *halves = self.predicted(WHOLE_AND_HALVES if self.null else WHOLE)
        residual = self.model.observed - whole
        if not self.null:
            return np.array([residual, np.zeros_like(residual)]), 1.0
        noise, gained = (halves[0] - halves[1]) / 2, self.null.residuals[0] - residual
        found, most = noise @ noise, _MOST_NOISE * (gained @ gained)
        kept = math.sqrt(most / found) if found > most else 1.0
        return np.array([residual, noise * kept]), kept

    @property
    def residuals(self) -> np.ndarray:
        """y − m and d, with the shape (2, value)."""
        return self._evaluated[0]

    @property
    def is_too_noisy(self) -> bool:
        """Whether the simulation's noise is more than S can allow for."""
        return self._evaluated[1] < 1

    @property
    def terms(self) -> np.ndarray:
        """Each value's part of S."""
        return _product_less_noise(self.residuals, self.residuals)

    @cached_property
    def squares(self) -> float:
        """The sum of squares S."""
        return float(self.terms.sum())

    @cached_property
    def _squares_left_out(self) -> np.ndarray:
        """Σ(y − m)² without each group of particles in turn, for a jackknife."""
        if not (self.null and len(self.family(self.keys, LEFT_OUT))):
            return np.zeros(1)
        return np.asarray(((self.model.observed - self.predicted(LEFT_OUT)) ** 2).sum(axis=1))

    @cached_property
    def _linearised(self) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of `residuals`, by (parameter, 2, value), and half the Hessian of S.

        Both measure each parameter as a share of its range.
        """
        (low, high), slopes = self.bounds, np.empty((len(self.point), *self.residuals.shape))
        for i in reversed(range(len(self.point))):
            step = _STEP if self.point[i] < (low[i] + high[i]) / 2 else -_STEP
            moved = self.point + step * (high - low) * (np.arange(len(low)) == i)
            slopes[i] = (self.at(moved).residuals - self.residuals) / step
        plain, noise = (slopes[:, part] @ slopes[:, part].T for part in (0, 1))
        # A parameter that the data do not fix is still held by its range.
        floor = 0.01 * (self.residuals[0] ** 2).mean() + 1e-12 * plain.diagonal() + 1e-30
        plain += np.diag(floor)
        shares, axes = eigh(plain - noise, plain)
        axes = plain @ axes
        return slopes, (axes * np.maximum(shares, _LEAST_CURVATURE)) @ axes.T

    def minimised(self) -> "Fit":
        """Return the nearest minimum of S within the bounds, by Levenberg and Marquardt's method."""
        fit, damping, (low, high) = self, 1e-6, self.bounds
        for _ in range(_MOST_ITERATIONS):
            slopes, hessian = fit._linearised
            gradient = _product_less_noise(slopes, fit.residuals).sum(axis=1)
            scale = np.sqrt(hessian.diagonal())
            room = (self.bounds - fit.point) / (high - low) * scale
            enough = _CONVERGED * (fit.residuals[0] ** 2).mean()
            while True:
                root = np.linalg.cholesky(
                    hessian / np.outer(scale, scale) + damping * np.eye(len(low))
                )
                target = -np.linalg.solve(root, gradient / scale)
                step = lsq_linear(root.T, target, tuple(room), "bvls").x / scale
                if -(2 * gradient + hessian @ step) @ step <= enough or damping > 1e3:
                    return fit.at(fit.point)  # without its slopes, which are large
                trial = fit.at((fit.point + step * (high - low)).clip(low, high))
                if trial.squares < fit.squares:
                    break
                damping = max(10 * damping, 1e-4)
            fit, damping = trial, max(damping / 10, 1e-9)
        return fit

    def error(self, index: int, rivals: Sequence[Family] = ()) -> Error:
        """Return the error of one entry of `point`, at a minimum.

        It has a part from the data's scatter, one from leaving out groups of particles, and one from
        using the `rivals`, which interpolate between the cases in other ways.
        """
        (response, stiffness), size = self._response(index), np.ptp(self.bounds[:, index])
        # To first order, the entry moves by the sum of these weights times the residuals.
        weights = size * np.tensordot(response, self._linearised[0], 1)
        moves = self.predicted(EVERY) @ weights[0]
        parts = [
            self.model.error_of_sum(
                weights[0], _product_less_noise(weights, self._leverage_corrected_residuals())
            )
        ]
        parts.append(_jackknife(moves[LEFT_OUT]))
        parts.append(Error(size * _PRIOR_SPREAD * float(np.linalg.norm(response * stiffness))))
        for rival in rivals:  # What is only the simulation's noise has been counted already.
            change = self.predicted(EVERY, rival) @ weights[0] - moves
            variance = change[0] ** 2 - _jackknife(change[LEFT_OUT]).size ** 2
            parts.append(Error(math.sqrt(max(variance, 0))))
        return Error.together(*parts)

    def _response(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one entry's row of the inverse Hessian, and what was added to the Hessian's diagonal.

        That addition acts as a weak prior. It holds each other entry within its range, even if the
        data do not.
        """
        stiffness = np.full(len(self.point), (self.residuals[0] ** 2).mean() / _PRIOR_SPREAD**2)
        stiffness[index] = 0
        return np.linalg.inv(self._linearised[1] + np.diag(stiffness))[index], stiffness

    def _leverage_corrected_residuals(self) -> np.ndarray:
        """Return `residuals`, with each block's enlarged by what the fit has absorbed of them.

        This is Bell and McCaffrey's correction. Without it the scatter of a few blocks is too small.
        """
        residuals, slopes = self.residuals.copy(), self._linearised[0][:, 0]
        sizes = np.linalg.norm(slopes, axis=1, keepdims=True)
        fitted = orth(np.vstack([slopes / np.where(sizes, sizes, 1), *self.model.absorbed]).T, 1e-6)
        for block in np.unique(self.model.block):
            own = self.model.block == block
            axes, leverages, _ = np.linalg.svd(fitted[own], full_matrices=False)
            gain = (1 - np.minimum(leverages**2, _MOST_LEVERAGE)) ** -0.5 - 1
            residuals[0, own] += axes @ (gain * (residuals[0, own] @ axes))
        return residuals

    def interval(self, index: int, rivals: Sequence[Family]) -> tuple[float, float, float]:
        """Return the two ends of a key's interval of 95%, and the value of S there.

        The fit must be at a minimum. The allowed rise of S is the one that a parabola would have at
        the margin of the key's `error`. The ends lie where S has truly risen by that much, with all
        else fitted anew. An end beyond the key's bounds is extrapolated, and may be infinite.
        """
        margin, (low, high) = self.error(index, rivals).margin, self.bounds[:, index]
        allowed = (margin / (high - low)) ** 2 / self._response(index)[0][index]
        best, ends = self.point[index], []
        for side, room in ((-1, best - low), (1, high - best)):
            distance, within, beyond = margin, 0.0, math.inf
            for _ in range(_PROFILE_STEPS if room > 1e-9 * (high - low) and margin else 0):
                tried = min(distance, room)
                rise = self._with_key_fixed(index, best + side * tried).squares - self.squares
                within, beyond = (tried, beyond) if rise < allowed else (within, tried)
                distance = tried * math.sqrt(allowed / rise) if rise > 0 else math.inf
                if within == room or abs(distance - tried) < 0.05 * tried:
                    break
                if beyond < math.inf and not within < distance < beyond:
                    distance = (within + beyond) / 2
            ends.append(best + side * distance)
        return ends[0], ends[1], self.squares + allowed

    def _with_key_fixed(self, index: int, value: float) -> "Fit":
        """Fit again, with the swept key of this index, such as α, held at `value`."""
        point, bounds = self.point.copy(), self.bounds.copy()
        bounds[:, index] = value, value + 1e-6 * np.ptp(bounds[:, index])
        point[index], keys = value, len(self.keys)
        density = self.family(tuple(point[:keys].tolist()), WHOLE)
        point[keys:] = self.model.first_guess(density, self.parameters)
        return Fit(self.model, self.family, point, bounds, self.null).minimised()

    def excess_over(self, best: "Fit") -> tuple[float, Error]:
        """Return by how much S exceeds that of a better fit, and the error of that difference."""
        apart = self.residuals - best.residuals
        return self.squares - best.squares, Error.together(
            self.model.error_of_sum(2 * apart[0], 2 * _product_less_noise(apart, best.residuals)),
            _jackknife(self._squares_left_out - best._squares_left_out),
        )

    def misfit(self) -> tuple[float, float]:
        """Return S as a share of the null model's, and its error."""
        assert self.null
        total = self.null.squares or math.inf
        share = self.squares / total if self.null.squares else 1.0
        data = Error.of_sum(np.bincount(self.model.block, self.terms - share * self.null.terms))
        return max(share, 0), Error.together(data, _jackknife(self._squares_left_out)).size / total


def fit_case(
    model: Model, density: np.ndarray, null: Fit | None, near: np.ndarray | None = None
) -> Fit:
    """Fit the model's parameters to the versions of one density."""
    start = model.first_guess(density[WHOLE], near)
    return Fit(model, _one_case(density), start, model.bounds, null).minimised()


def fit_null(model: Model, near: np.ndarray) -> Fit:
    """Fit the model's parameters to an even density, both afresh and from those of another fit."""
    starts = (
        model.first_guess(model.even[WHOLE], one).clip(*model.even_bounds) for one in (None, near)
    )
    fits = (Fit(model, _one_case(model.even), start, model.even_bounds, None) for start in starts)
    return min((fit.minimised() for fit in fits), key=lambda fit: fit.squares)


def _one_case(density: np.ndarray) -> Family:
    """Return a family without keys. It gives the same array each time, so that a model can remember it."""
    parts = {str(which): density[which] for which in (EVERY, WHOLE, WHOLE_AND_HALVES, LEFT_OUT)}
    return lambda _, which: parts[str(which)]


def _product_less_noise(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return r₁·r₂ − d₁·d₂ for two pairs (r, d) that are laid out like `Fit.residuals`."""
    return np.asarray(first[..., 0, :] * second[0] - first[..., 1, :] * second[1])


def _jackknife(left_out: np.ndarray) -> Error:
    """Return the jackknife error of a quantity.

    `left_out[k]` is its value when group k of the particles is left out.
    """
    return Error.of_sum(left_out * (1 - 1 / max(len(left_out), 1)))
