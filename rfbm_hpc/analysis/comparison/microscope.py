"""How a density would look under the microscope.

    stain = light(x) + gain(x)·[b·blur(1 − exp(−β·blur(density))) + c·blur(outside)]

The stain is the brightness, or its negative if fibres are dark. b is its contrast, and β sets how soon
it saturates. `light` is a polynomial that stands for uneven lighting. `gain` varies with the light,
because brighter light also raises the contrast, and it may have a slope of its own. `outside` is 1
beyond the tissue and 0 within it, so c measures the background, which the blur carries into the tissue.

Absorption saturates before the light is blurred, and a camera saturates afterwards. So the variance of
the blur is divided between the inner and the outer blur, in a proportion that is fitted.

The picture and the model are both averaged over strips that run along the walls. That keeps the
profile across a wall, and removes most of the noise of single cells.
"""

import itertools
import math

import numpy as np
from scipy import ndimage, sparse
from scipy.optimize import lsq_linear

from rfbm_hpc.analysis.comparison.density import WHOLE
from rfbm_hpc.analysis.comparison.least_squares import Error, Fit, Model

BLOCKS = 16  # The errors treat this many parts of the tissue as independent.
# The tissue is cut into compact patches. A strip is the part of a patch that lies between two of these
# depths below the tissue's edge, in cells.
_PATCHES, _DEPTHS = 128, [1.2, 2.1, 3.1, 4.5, 6.5, 9.5, 14, 22, 35, 60]
# The variance of a strip of n cells falls as n^−_AVERAGING. That power would be 1 for a camera's noise,
# and 0 for large blotches.
_AVERAGING = 0.7
_LIGHT_DEGREES = {2000: 4, 200: 2, 50: 1, 0: 0}  # the light's degree, from so many cells on
_FIRST_SCATTER = 0.03  # of a cell, as a share of the picture's range, until a fit has shown it
_FINEST = 1e-3  # No camera and no model is more exact than this share of that range.
# β is in units of the mean density, and is fitted as log(1 + β/_SMALL_BETA).
_SMALL_BETA, _LARGEST_BETA = 0.01, 30
_TYPICAL_DENSITY = 4  # b is the change of brightness at this relative density.
_WIDEST_BLUR = 1 / 8  # of the picture's shortest side

# These are the indices of the parameters: β, the share of the blur's variance that acts before the
# saturation, that variance, b, c, and how closely the gain follows the light. The gain's slope along
# each axis comes after them.
_SATURATION, _BLUR_BEFORE, _VARIANCE, _STAIN, _BACKGROUND, _GAIN = range(6)
# Some parameters have a Gaussian prior, with this mean and standard deviation.
_PRIOR_BLUR_BEFORE, _PRIOR_GAIN, _PRIOR_SLOPE = (0.5, 0.5), (1, 0.5), (0, 0.2)


class PictureModel(Model):
    """The model of a micrograph. Its densities are in units of their mean over the tissue.

    The values that it observes are the strips, followed by the parameters that have a prior.

    Parameters
    ----------
    stain
        The amount of stain in each cell: the brightness, or its negative.
    tissue
        The share of each cell that is tissue.
    used
        Whether each cell is compared.
    sides
        The size of a cell along each axis.
    blur
        The standard deviation of the Gaussian blur, or None to fit it.
    """

    passes = 2

    def __init__(
        self,
        stain: np.ndarray,
        tissue: np.ndarray,
        used: np.ndarray,
        sides: np.ndarray,
        blur: float | None,
    ) -> None:
        self._tissue, self._used, self._sides, self._given_blur = tissue, used, sides, blur
        self.even = np.array([tissue] * 3)
        self._places = places = np.argwhere(used) * sides
        layer = np.digitize(depth_in(tissue > 0.5, sides / sides.min())[used], _DEPTHS)
        strips = blocks(places, _PATCHES) * (len(_DEPTHS) + 2) + layer
        _, first, self._strip = np.unique(strips, return_index=True, return_inverse=True)
        self._cells = np.bincount(self._strip)
        entries = 1 / self._cells[self._strip], (self._strip, np.flatnonzero(used))
        self._averager = sparse.csr_array(entries, (len(first), used.size))
        self._layer = np.unique(layer[first], return_inverse=True)[1]

        self._scale = np.ptp(stain[used])
        self._stain = self._in_strips(stain[used]) / self._scale
        self._degree = next(n for cells, n in _LIGHT_DEGREES.items() if len(places) >= cells)
        self._light = np.array([self._in_strips(term) for term in _monomials(places, self._degree)])
        slopes = [self._in_strips(term) for term in _monomials(places, 1)][1:]
        self._gains = np.array([np.zeros(len(first)), *slopes])
        self._relative_light = np.zeros(len(self._light))

        self._with_prior = [_BLUR_BEFORE, *range(_GAIN, _GAIN + len(self._gains))]
        priors = _PRIOR_BLUR_BEFORE, _PRIOR_GAIN, *[_PRIOR_SLOPE] * used.ndim
        self._means, self._spreads = np.transpose(priors)
        self.block = np.append(blocks(places)[first], np.full(len(self._with_prior), BLOCKS))
        self._next_is_beneath = np.diff(strips[first]) == 1
        self._weigh(np.sqrt(self._cells) / _FIRST_SCATTER, 0)

        # The background is at most about as far from the tissue's brightness as any pixel is.
        contrast = min(2 * np.ptp(stain[np.isfinite(stain)]) / self._scale, 100)
        widest = max(_WIDEST_BLUR * (sides * used.shape).min() / sides.min(), 1)
        limits = [(1e-6, math.log1p(_LARGEST_BETA / _SMALL_BETA)), (0, 1), (0, widest**2)]
        limits += [(0, 100), (-contrast, contrast), (-2, 4), *[(-1, 1)] * used.ndim]
        self.bounds = np.array(limits, float).T
        self.even_bounds = self.bounds.copy()
        if _has_clear_background(stain, tissue):
            self.even_bounds[1, _BACKGROUND] = 0
        self._last: tuple[object, list[float], tuple[np.ndarray, np.ndarray]] | None = None

    def _in_strips(self, values: np.ndarray) -> np.ndarray:
        """Average values on the used cells over each strip."""
        return np.asarray(np.bincount(self._strip, values) / self._cells)

    def _weigh(self, weights: np.ndarray, correlation: float) -> None:
        """Set the strips' weights, which also remove a strip's `correlation` with the one above it."""
        shared = correlation * self._next_is_beneath
        own = sparse.diags_array(1 / np.sqrt(1 - np.append(0, shared) ** 2))
        unshared = sparse.diags_array([np.ones(len(weights)), -shared], offsets=[0, -1])
        self.negligible = _FINEST**2 * float(weights @ weights)
        self._weights = (own @ unshared @ sparse.diags_array(weights)).tocsr()
        axes, sizes, _ = np.linalg.svd(self._weights @ self._light.T, full_matrices=False)
        self._light_basis = axes[:, sizes > 1e-8 * sizes[0]]
        self.absorbed = list(np.pad(self._light_basis.T, [(0, 0), (0, len(self._with_prior))]))
        self.observed = np.append(self._without_light(self._stain), self._means / self._spreads)

    def _without_light(self, values: np.ndarray) -> np.ndarray:
        """Weigh values on the strips, and take away the part that `light` can explain."""
        values = self._weights @ values.T
        return np.asarray(values - self._light_basis @ (self._light_basis.T @ values)).T

    def _light_in(self, values: np.ndarray) -> np.ndarray:
        """Return the coefficients of the polynomial that is closest to values on the strips."""
        return np.linalg.lstsq(self._weights @ self._light.T, self._weights @ values, 1e-8)[0]

    def _gain(self, parameters: np.ndarray) -> np.ndarray:
        """Return the gain in each strip."""
        return np.asarray(1 + parameters[_GAIN:] @ self._gains)

    def _pictures(self, parameters: np.ndarray, densities: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the two images that b and c multiply, with the shapes (version, *cells) and (1, *cells)."""
        beta, before = self.beta(parameters), parameters[_BLUR_BEFORE]
        seen = self._blurred(np.maximum(densities, 0, dtype=float), parameters, before)
        seen = np.expm1(-beta * seen) / math.expm1(-beta * _TYPICAL_DENSITY)
        outside = self._blurred(1 - self._tissue[np.newaxis], parameters, 1)
        return self._blurred(seen, parameters, 1 - before), outside

    def _blurred(self, values: np.ndarray, parameters: np.ndarray, share: float) -> np.ndarray:
        """Apply a share of the blur's variance to values of shape (version, *cells)."""
        for axis, variance in enumerate(_variance_of(self.blur(parameters) / self._sides), 1):
            if width := _width_for(share * variance):
                radius = math.ceil(4.5 * width)
                values = ndimage.gaussian_filter1d(
                    values, width, axis, mode="nearest", radius=radius
                )
        return values

    def _patterns(self, parameters: np.ndarray, densities: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return `_pictures` in strips. The latest answer is remembered."""
        key = [*parameters[:_VARIANCE], self.blur(parameters)]
        if not (self._last and self._last[0] is densities and self._last[1] == key):
            seen, outside = (
                np.array([self._averager @ one.ravel() for one in pictures])
                for pictures in self._pictures(parameters, densities)
            )
            self._last = densities, key, (seen, outside)
        return self._last[2]

    def _contrast(self, parameters: np.ndarray, densities: np.ndarray) -> np.ndarray:
        """Return the square bracket of the model, in strips."""
        seen, outside = self._patterns(parameters, densities)
        return np.asarray(parameters[_STAIN] * seen + parameters[_BACKGROUND] * outside)

    def predict(self, parameters: np.ndarray, densities: np.ndarray) -> np.ndarray:
        strips = self._without_light(self._gain(parameters) * self._contrast(parameters, densities))
        expected = np.tile(parameters[self._with_prior] / self._spreads, (len(strips), 1))
        return np.hstack([strips, expected])

    def error_of_sum(self, weights: np.ndarray, terms: np.ndarray) -> Error:
        count = len(self._cells)
        strips = Error.of_sum(np.bincount(self.block[:count], terms[:count]))
        return Error.together(strips, Error(float(np.linalg.norm(weights[count:]))))

    def first_guess(self, density: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        start = np.zeros(self.bounds.shape[1]) if near is None else near.copy()
        variances = [start[_VARIANCE]]
        if near is None:
            start[self._with_prior] = self._means
            variances = [0, 0.3, 1, 4, 16] if self._given_blur is None else [0]
        trials, observed = [], self.observed[: len(self._cells)]
        for beta, variance in itertools.product((0.01, 0.1, 0.4, 1.5), variances):
            trial = start.copy()
            trial[[_SATURATION, _VARIANCE]] = math.log1p(beta / _SMALL_BETA), variance
            trial = trial.clip(*self.bounds)
            columns = self._gain(start) * np.vstack(self._patterns(trial, density))
            columns = self._without_light(columns)
            limits = tuple(self.bounds[:, _STAIN:_GAIN])
            trial[_STAIN:_GAIN] = lsq_linear(columns.T, observed, limits, "bvls").x
            trials.append((((observed - trial[_STAIN:_GAIN] @ columns) ** 2).sum(), trial))
        return min(trials, key=lambda pair: pair[0])[1]

    def learn_scatter(self, fit: Fit) -> None:
        """Give each layer of strips its weight, and let the gain follow the light that was found."""
        contrast = self._contrast(fit.parameters, fit.family(fit.keys, WHOLE))[0]
        contrast = contrast - np.median(contrast[self._strip])
        unexplained = self._stain - self._gain(fit.parameters) * contrast
        light = self._light_in(unexplained)
        values = light @ self._light
        mean = np.average(values, weights=self._cells)
        light[0] -= mean
        # If the mean brightness is near 0, its range serves as the unit, so that the gain stays bounded.
        self._relative_light = light / math.copysign(max(abs(mean), np.ptp(values), 1e-9), mean)
        self._gains = np.array([self._relative_light @ self._light, *self._gains[1:]])

        cells = self._cells**_AVERAGING
        residuals = (unexplained - values) * np.sqrt(cells)
        variances = np.bincount(self._layer, residuals**2) / np.bincount(self._layer)
        scatter = np.sqrt(variances + 0.1 * np.mean(residuals**2) + 1e-12)[self._layer]
        above, below = (
            (residuals / scatter)[part][self._next_is_beneath]
            for part in (slice(-1), slice(1, None))
        )
        correlation = 2 * above @ below / (above @ above + below @ below + 1)
        self._weigh(np.sqrt(cells) / scatter, max(correlation, 0))

    def beta(self, parameters: np.ndarray) -> float:
        """Return β, in units of the mean density."""
        return _SMALL_BETA * math.expm1(parameters[_SATURATION])

    def beta_error(self, fit: Fit) -> float:
        """Return the standard error of β, in units of the mean density."""
        return (self.beta(fit.parameters) + _SMALL_BETA) * fit.error(
            len(fit.keys) + _SATURATION
        ).size

    def blur(self, parameters: np.ndarray) -> float:
        """Return the standard deviation of the blur, in the unit of `sides`."""
        if self._given_blur is not None:
            return self._given_blur
        return _width_for(parameters[_VARIANCE]) * float(self._sides.min())

    def fitted(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """Return the stain that a fit predicts in the used cells, and the part that b multiplies."""
        parameters, density = fit.parameters, fit.family(fit.keys, WHOLE)
        seen, outside = (one[0][self._used] for one in self._pictures(parameters, density))
        contrast = parameters[_STAIN] * seen + parameters[_BACKGROUND] * outside
        terms = _monomials(self._places, self._degree)
        gains = [self._relative_light @ terms, *_monomials(self._places, 1)[1:]]
        stain = (1 + parameters[_GAIN:] @ gains) * contrast
        light = self._light_in(self._stain - self._in_strips(stain)) @ terms
        return self._scale * (light + stain), seen


# A Gaussian that is narrower than a cell has less variance on the grid than its width implies.
_WIDTHS = np.linspace(0.12, 1, 441)
_KERNELS = np.exp(-0.5 * (np.arange(-6, 7) / _WIDTHS[:, np.newaxis]) ** 2)
_VARIANCES = _KERNELS @ np.arange(-6, 7) ** 2 / _KERNELS.sum(axis=1)


def _variance_of(widths: np.ndarray) -> np.ndarray:
    """Return the variances of Gaussians of these widths, as they are sampled on a grid."""
    narrow = np.exp(np.interp(widths, _WIDTHS, np.log(_VARIANCES), left=-np.inf))
    return np.where(widths < 1, narrow, widths**2)


def _width_for(variance: float) -> float:
    """Invert `_variance_of`."""
    if variance <= _VARIANCES[0]:
        return 0.0
    if variance >= _VARIANCES[-1]:
        return math.sqrt(variance)
    return float(np.interp(math.log(variance), np.log(_VARIANCES), _WIDTHS))


def depth_in(tissue: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return the distance from each cell's centre to that of the nearest cell without tissue.

    The picture's own edge counts as the tissue's, since it is a wall too.
    """
    depth = ndimage.distance_transform_edt(np.pad(tissue, 1), sides)
    return np.asarray(depth[(slice(1, -1),) * tissue.ndim])


def _has_clear_background(stain: np.ndarray, tissue: np.ndarray) -> bool:
    """Return whether the picture shows less stain just outside the tissue than in its outermost cells.

    No blur of the background can then make those cells darker. A background of one exact value may have
    been painted in afterwards, and shows nothing.
    """
    inside, known = tissue > 0.5, np.isfinite(stain)
    around = stain[known & (tissue == 0) & ndimage.binary_dilation(inside, iterations=3)]
    edge = stain[known & inside & ndimage.binary_dilation(~inside)]
    return bool(
        around.size and edge.size and np.ptp(around) and np.median(around) < np.median(edge)
    )


def _monomials(places: np.ndarray, degree: int) -> np.ndarray:
    """Return all products of coordinates up to a degree, by (term, place). The first is 1."""
    low, extent = places.min(axis=0), np.ptp(places, axis=0)
    scaled = (2 * (places - low) / np.where(extent > 0, extent, 1) - 1).T
    factors = [np.ones(len(places)), *scaled]
    terms = itertools.combinations_with_replacement(factors, degree)
    return np.array([math.prod(term, start=factors[0]) for term in terms])


def blocks(places: np.ndarray, count: int = BLOCKS) -> np.ndarray:
    """Divide points of shape (point, axis) into compact blocks of nearly equal size.

    The number of each point's block is returned. `count` is a power of two.
    """
    block = np.zeros(len(places), np.int64)
    for _ in range(count.bit_length() - 1):
        for number in range(block.max(), -1, -1):
            if (members := np.flatnonzero(block == number)).size:
                own = places[members]
                along = own[:, np.ptp(own, axis=0).argmax()]
                block[members] = 2 * number + (along > np.median(along))
    return np.unique(block, return_inverse=True)[1]
