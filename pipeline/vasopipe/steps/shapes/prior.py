"""Fitting a run's model when the responses may depart from their typical shape.

The model is y = Xβ + Zd + noise. X has the typical response to each condition, rest, drift,
confounds and spikes, and β is free. Z has each condition's departures, whose coefficients d have a
normal prior. Both are estimated together, which is the best linear unbiased prediction of a mixed
model (Henderson 1975). Every estimate is a fixed weighted sum of the run's samples.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

# The part of a departure's variance that is common to all conditions. The same vessels answer
# every stimulus, so most of it is. The rest lets strong data tell the conditions' shapes apart.
SHARED_BY_CONDITIONS = 0.9
# A combination of departures is kept out of the residuals if it is expected to be this many times
# the noise. Smaller ones hardly add to the residuals, and would use up degrees of freedom.
_NOTABLE = 2.0
_MOST_OF_DOF = 0.3


@dataclass(frozen=True)
class TrialBins:
    """Terms that let one condition's response take any value at some times after the onset.

    Attributes
    ----------
    lags : (bin,) seconds since the onset, between which the terms are joined linearly
    sd : (bin,) each term's prior SD, in units of one sample's noise
    columns : (time, bin) each term's course in the run
    """

    lags: np.ndarray
    sd: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True)
class ShapePrior:
    """The departures that a run's responses may have, and how large they are expected to be.

    Attributes
    ----------
    columns : (time, condition, departure) courses for an amplitude of 1
    strength : (condition, condition) expected products of the amplitudes, over the variance of
        one sample's noise. Departures scale with their amplitude, so strong responses get free
        shapes, and weak ones keep nearly the typical shape.
    autocorrelation : (time,) that of the noise, by lag; None for white noise. A slow tail is less
        to be believed where the noise is slow too.
    bins : one entry for each condition, if the model has such terms
    """

    columns: np.ndarray
    strength: np.ndarray
    autocorrelation: np.ndarray | None = None
    bins: tuple[TrialBins, ...] = ()

    def part(self, kept: np.ndarray, conditions: list[int]) -> "ShapePrior":
        """The prior for some samples, and the conditions at some positions."""
        bins = [self.bins[at] for at in conditions if self.bins]
        return ShapePrior(
            self.columns[kept][:, conditions],
            self.strength[np.ix_(conditions, conditions)],
            self.autocorrelation,
            tuple(replace(each, columns=each.columns[kept]) for each in bins),
        )

    def typical_for(self, condition: int) -> "ShapePrior":
        """The prior in which one condition has no departures."""
        is_free = np.arange(len(self.strength)) != condition
        return replace(self, strength=self.strength * np.outer(is_free, is_free))


@dataclass(frozen=True)
class Solution:
    """The weights that give each coefficient from a run's samples.

    Attributes
    ----------
    fixed : (column, time) weights for β
    departures : (condition, departure, time) weights for d
    bins : each condition's (bin, time) weights
    notable : (time, k) courses that the departures add to the span of X
    """

    fixed: np.ndarray
    departures: np.ndarray
    bins: tuple[np.ndarray, ...]
    notable: np.ndarray


def between_conditions(products: np.ndarray) -> np.ndarray:
    """The covariance of one departure between conditions, from their amplitudes' products.

    Both have conditions along their last two axes.
    """
    count = products.shape[-1]
    return products * (SHARED_BY_CONDITIONS + (1 - SHARED_BY_CONDITIONS) * np.eye(count))


def noise_factor(autocorrelation: np.ndarray | None, n_times: int) -> np.ndarray:
    """The lower Cholesky factor of the noise's (time, time) correlation."""
    if autocorrelation is None:
        return np.eye(n_times)
    # A signal of the same run may have a sample or two more than the one that gave it.
    by_lag = np.pad(autocorrelation[:n_times], (0, max(n_times - len(autocorrelation), 0)), "edge")
    return linalg.cholesky(linalg.toeplitz(by_lag), lower=True)


def solve(matrix: np.ndarray, prior: ShapePrior) -> Solution:
    """Solve the model whose free columns X are the (time, column) `matrix`."""
    n_times, n_conditions, n_departures = prior.columns.shape
    variances, axes = np.linalg.eigh(between_conditions(prior.strength))
    root = axes * np.sqrt(variances.clip(0))
    # With these columns, all coefficients are independent and have the variance of the noise.
    parts = [np.einsum("tck,cj->tjk", prior.columns, root).reshape(n_times, -1)]
    parts += [each.columns * each.sd for each in prior.bins]
    noise_root = noise_factor(prior.autocorrelation, n_times)
    random = linalg.solve_triangular(noise_root, np.hstack(parts), lower=True)
    matrix = linalg.solve_triangular(noise_root, matrix, lower=True)

    least_squares = np.linalg.pinv(matrix)
    unexplained = random - matrix @ (least_squares @ random)
    courses, sizes, mixtures = np.linalg.svd(unexplained, full_matrices=False)
    shrunk = (mixtures.T * (sizes / (1 + sizes**2))) @ courses.T
    fixed = least_squares - (least_squares @ random) @ shrunk
    # So far the weights are for whitened samples.
    fixed, shrunk = (
        linalg.solve_triangular(noise_root, weights.T, lower=True, trans="T").T
        for weights in (fixed, shrunk)
    )

    departures, *bins = np.split(shrunk, np.cumsum([part.shape[1] for part in parts])[:-1])
    departures = departures.reshape(n_conditions, n_departures, n_times)
    affordable = int(_MOST_OF_DOF * (n_times - matrix.shape[1]))
    return Solution(
        fixed,
        np.einsum("cj,jkt->ckt", root, departures),
        tuple(each.sd[:, None] * weights for each, weights in zip(prior.bins, bins, strict=True)),
        noise_root @ courses[:, : min(np.count_nonzero(sizes > _NOTABLE), affordable)],
    )
