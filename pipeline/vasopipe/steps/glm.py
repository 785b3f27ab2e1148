"""The general linear model: least-squares amplitudes, with errors for autocorrelated noise.

Amplitudes are not prewhitened. Whitening would weight the response's edges, whose shape is the
least certain part of the model, and would weight each voxel differently. As it is, the amplitude
of an ROI's mean is the mean of its voxels' amplitudes. The variance is that of these estimates
under AR(3) noise, which also describes what interpolating the denominator does to the ratio.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nilearn.glm import OLSModel

from vasopipe.steps.design import Design
from vasopipe.steps.estimate import Estimate

_ORDER = 3
_MAX_LAG = 24
_FADED = 0.02  # the autocorrelation beyond which that lag is not enough
_LONGEST = 500
_MAX_PARTIAL = 0.95
_ITERATIONS = 4


@dataclass(frozen=True)
class Fit:
    """For m series: (condition, m) amplitudes, the (m,) level of rest, (time, m) residuals."""

    effect: Estimate
    baseline: Estimate
    residuals: np.ndarray

    def percent(self) -> Estimate:
        """Amplitudes in percent of rest; NaN where rest is not positive."""
        rest = self.baseline.value
        return self.effect.scaled(100 / np.where(rest > 0, rest, np.nan))


class Glm:
    """Fits one design to any number of series.

    With (k, time) `weights`, the effects are these sums in place of the conditions' amplitudes.
    """

    def __init__(self, design: Design, weights: np.ndarray | None = None) -> None:
        self.design = design
        self._model = OLSModel(design.matrix)
        lags = range(min(_MAX_LAG, design.times.size - 1) + 1)
        *own, rest = design.estimator[: len(design.conditions) + 1]
        self._weights = np.column_stack([*(own if weights is None else weights), rest])
        self._products = self._lag_products(len(lags))
        self._expected = _residual_products(np.linalg.qr(design.matrix)[0], len(lags))
        self._unbias = np.linalg.inv(self._expected[:, : _ORDER + 1])
        self.dof = self._effective_dof()

    def fit(self, series: np.ndarray) -> Fit:
        """Fit (time, m) series. One with any NaN gives NaN."""
        known = np.isfinite(series).all(axis=0)
        result = self._model.fit(np.where(known, series, 0).astype(float))
        residuals = result.whitened_residuals
        covariance = self._autocovariance(residuals)
        variance = self._products @ covariance
        # Cut short, the sum for very slow noise can come to anything, even to less than nothing.
        if (slow := np.abs(covariance[-4:]).max(axis=0) > _FADED * covariance[0]).any():
            long = self._all_products
            variance[:, slow] = long @ _extend(covariance[: _ORDER + 1, slow], long.shape[1])
        variance = np.maximum(variance, 0)
        value = self._weights.T @ result.Y
        value[:, ~known] = variance[:, ~known] = np.nan
        estimate = Estimate(value, variance, np.broadcast_to(self.dof, value.shape))
        return Fit(estimate[:-1], estimate[-1], residuals)

    def _lag_products(self, n_lags: int) -> np.ndarray:
        """An estimate's variance is these (coefficient, lag) products times the autocovariance."""
        products = [_lagged(self._weights, self._weights, lag) for lag in range(n_lags)]
        return np.stack(products, axis=1) * np.where(np.arange(n_lags), 2, 1)

    @cached_property
    def _all_products(self) -> np.ndarray:
        return self._lag_products(min(self.design.times.size, _LONGEST))

    def _effective_dof(self) -> np.ndarray:
        """Each variance's degrees of freedom, which estimating the autocorrelation lowers.

        Near white noise a variance is a quadratic form in the residuals; this is Satterthwaite's
        ratio of its squared mean to half its variance.
        """
        form = self._products[:, : _ORDER + 1] @ self._unbias
        overlap = self._expected[:, : _ORDER + 1] / np.where(np.arange(_ORDER + 1), 2, 1)
        spread = np.einsum("cl,lj,cj->c", form, overlap, form)
        return np.maximum(self._products[:, 0] ** 2 / np.maximum(spread, 1e-300), 1e-3)[:, None]

    def _autocovariance(self, residuals: np.ndarray) -> np.ndarray:
        """The noise's (lag, m) autocovariance.

        Residuals are less correlated than the noise, having lost what the design explains. This
        is undone as in Worsley et al. (2002), iterating so that long lags count too.
        """
        seen = np.stack([_lagged(residuals, residuals, lag) for lag in range(_ORDER + 1)])
        tail = self._expected[:, _ORDER + 1 :]
        covariance = np.zeros((self._expected.shape[1], residuals.shape[1]))
        for _ in range(_ITERATIONS):
            start = self._unbias @ (seen - tail @ covariance[_ORDER + 1 :])
            covariance = _extend(start, len(covariance))
        return covariance


def _lagged(first: np.ndarray, second: np.ndarray, lag: int) -> np.ndarray:
    return np.einsum("ij,ij->j", first[: len(first) - lag], second[lag:])


def _residual_products(basis: np.ndarray, n_lags: int) -> np.ndarray:
    """The expected lag-l product of residuals per unit of noise covariance at lag j, as (l, j).

    With H = basis · basis' and S the shift by l, this sums the j-th diagonals of (I-H) S (I-H).
    """
    n = len(basis)
    expected = np.zeros((_ORDER + 1, n_lags))
    for lag in range(_ORDER + 1):
        ahead, behind = np.zeros_like(basis), np.zeros_like(basis)
        ahead[: n - lag], behind[lag:] = basis[lag:], basis[: n - lag]
        left = np.hstack([basis @ (basis.T @ ahead) - ahead, -basis])
        right = np.hstack([basis, behind])
        for j in range(n_lags):
            expected[lag, j] = _lagged(left, right, j).sum() + (n - lag) * (j == lag)
            expected[lag, j] += _lagged(right, left, j).sum() if j else 0
    return expected


def _extend(start: np.ndarray, n_lags: int) -> np.ndarray:
    """The autocovariance of the stationary AR process nearest to the given first lags.

    This is the Levinson-Durbin recursion, with the partial correlations kept inside ±1.
    """
    covariance = np.zeros((n_lags, start.shape[1]))
    covariance[0] = innovation = np.maximum(start[0], 0)
    weights = covariance[:0]
    for lag in range(1, n_lags):
        covariance[lag] = np.einsum("ij,ij->j", weights, covariance[lag - len(weights) : lag][::-1])
        if lag < len(start):
            partial = (start[lag] - covariance[lag]) / np.where(innovation > 0, innovation, np.inf)
            partial = np.clip(partial, -_MAX_PARTIAL, _MAX_PARTIAL)
            covariance[lag] += partial * innovation
            weights = np.vstack([weights - partial * weights[::-1], partial])
            innovation = innovation * (1 - partial**2)
    return covariance
