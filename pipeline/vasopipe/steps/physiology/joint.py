"""Amplitudes of signals that share noise, and intervals for functions of several of them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vasopipe.steps.amplitudes import Pooled
from vasopipe.steps.design import Design
from vasopipe.steps.estimate import Bounded, Estimate, combine
from vasopipe.steps.glm import Glm

_DIRECTIONS = 4096  # in four dimensions these find an interval's ends to 1 % of its half-width


@dataclass(frozen=True)
class Joint:
    """For each of m regions, k estimates: (m, k) values, (m, k, k) covariance and (m,) dof."""

    value: np.ndarray
    covariance: np.ndarray
    dof: np.ndarray

    def combination(self, weights: Sequence[float] | np.ndarray) -> Estimate:
        """The (m,) weighted sums of the k estimates."""
        variance = np.einsum("i,mij,j->m", weights, self.covariance, weights)
        return Estimate(self.value @ np.asarray(weights), np.maximum(variance, 0), self.dof)

    def propagate(self, function: Callable[[np.ndarray], np.ndarray]) -> Bounded:
        """A function from (..., m, k) to (..., m), with its profile-likelihood interval.

        The interval is the function's range over the ellipsoid of one-dimensional 95 % coverage.
        For a ratio it is that of Fieller (1954). The function must be NaN on the far side of a
        pole: where the ellipsoid reaches there, the interval has no bounds.
        """
        directions = np.random.default_rng(0).standard_normal((_DIRECTIONS, self.value.shape[1]))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        radius = special.stdtrit(self.dof, 0.975)[:, None]
        steps = np.einsum("mij,dj->dmi", _power(self.covariance, 0.5), directions)
        with np.errstate(divide="ignore", invalid="ignore"):
            value, around = function(self.value), function(self.value + radius * steps)
        unbounded = np.where(np.isnan(value + steps[0].sum(axis=1)), np.nan, np.inf)
        bounded = np.isfinite(around).all(axis=0)
        return Bounded(
            value,
            np.where(bounded, np.minimum(around.min(axis=0), value), -unbounded),
            np.where(bounded, np.maximum(around.max(axis=0), value), unbounded),
        )


@dataclass(frozen=True)
class JointFit:
    """One run's (condition, m, k) amplitudes, and the square roots of their covariances.

    Where amplitudes may vary, `series` (time, m, k) are the signals at the design's times.
    """

    design: Design
    amplitudes: Estimate
    roots: np.ndarray
    series: np.ndarray | None = None

    def only(self, condition: str) -> "JointFit":
        """The fit with the other conditions unnamed, so that pooling passes over them."""
        names = tuple(name if name == condition else "" for name in self.design.conditions)
        return replace(self, design=replace(self.design, conditions=names))

    def widened(self, signal: int, amplitudes: Estimate) -> "JointFit":
        """The fit with larger (condition, m) variances for one signal, equally correlated."""
        variance, roots = self.amplitudes.variance.copy(), self.roots.copy()
        variance[..., signal] = amplitudes.variance
        roots *= np.sqrt(variance / self.amplitudes.variance)[..., None]
        return replace(self, amplitudes=replace(self.amplitudes, variance=variance), roots=roots)


def fit_jointly(signals: Sequence[tuple[Design, np.ndarray]]) -> JointFit:
    """Fit k signals of one run, each a design and (time, m) series, which may differ in times.

    The covariance of two amplitudes is a quarter of the variance of their sum less that of their
    difference, so it allows for autocorrelation as the variances do.
    """
    design = signals[0][0]
    model, effects, residuals, scales = Glm(design), [], [], []
    for own, series in signals:
        fit = Glm(own).fit(series)
        effect = fit.effect[[own.conditions.index(name) for name in design.conditions]]
        moved = model.fit(at_times(fit.residuals, own.times, design.times))
        effects.append(effect)
        residuals.append(moved.residuals)
        scales.append(np.sqrt(effect.variance / np.maximum(moved.effect.variance, 1e-300)))
    covariance = _covariance(model, np.stack(residuals, axis=-1))
    scale = np.stack(scales, axis=-1)
    amplitudes = Estimate(
        *(np.stack([vars(e)[name] for e in effects], axis=-1) for name in vars(effects[0]))
    )
    roots = _power(covariance * scale[..., None] * scale[..., None, :], 0.5)
    together = np.dstack([at_times(series, own.times, design.times) for own, series in signals])
    return JointFit(design, amplitudes, roots, together if design.blocks else None)


def at_times(series: np.ndarray, times: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(time, m) series interpolated linearly, and held level beyond their ends."""
    return np.column_stack([np.interp(targets, times, column) for column in series.T])


def pool_runs(
    runs: Sequence[JointFit], conditions: Sequence[str], *, shape_errors: bool = True
) -> Joint:
    """The k amplitudes of each condition in turn, each over the runs that have it.

    With `shape_errors`, each signal's response has a shape of its own that is not known exactly.
    """
    pooled, loadings = [], []
    for name in conditions:
        own = {
            number: run.design.conditions.index(name)
            for number, run in enumerate(runs)
            if name in run.design.conditions
        }
        weights = np.array([runs[number].design.precision[at] for number, at in own.items()])
        weights /= weights.sum()
        pooled.append(combine([runs[n].amplitudes[at] for n, at in own.items()], list(weights)))
        loadings.append(
            {
                n: (w * runs[n].roots[at], at)
                for (n, at), w in zip(own.items(), weights, strict=True)
            }
        )

    def between(first: dict, second: dict) -> np.ndarray:
        total = np.zeros(runs[0].roots.shape[1:])
        for number in first.keys() & second.keys():
            (left, i), (right, j) = first[number], second[number]
            a, b = runs[number].design.estimator[[i, j]]
            total += a @ b / np.sqrt((a @ a) * (b @ b)) * left @ right.mT
        return total

    blocks = [[between(first, second) for second in loadings] for first in loadings]
    dof = np.hstack([each.dof for each in pooled]).min(axis=1)
    for at, name in enumerate(conditions):
        blocks[at][at] += _variation(runs, name, Joint(pooled[at].value, blocks[at][at], dof))
        if shape_errors:
            blocks[at][at] += shape_covariance(
                pooled[at].value, relative_shape_variance(runs, name)
            )
    return Joint(np.hstack([each.value for each in pooled]), np.block(blocks), dof)


def relative_shape_variance(runs: Sequence[JointFit], condition: str) -> float:
    """The variance that the unknown shape leaves in an amplitude of 1, beside others as large."""
    designs = [run.design for run in runs if condition in run.design.conditions]
    if not any(design.prior for design in designs):
        return 0.0
    pooled = Pooled.fit([(design, np.zeros((len(design.times), 1))) for design in designs])
    return pooled.shape_variance(condition, dict.fromkeys(pooled.conditions, np.ones(1))).item()


def shape_covariance(amplitudes: np.ndarray, relative_variance: float) -> np.ndarray:
    """The (m, k, k) covariance that independent errors of shape give to (m, k) amplitudes."""
    return relative_variance * amplitudes[..., None] ** 2 * np.eye(amplitudes.shape[-1])


def _variation(runs: Sequence[JointFit], name: str, noise: Joint) -> np.ndarray:
    """The (m, k, k) covariance that a response adds by varying between blocks and runs.

    A gain common to the signals cancels in their ratios. So it is measured apart from the other
    directions, and the few degrees of freedom of each go into its own variance.
    """
    own = [
        (x.design, x.series) for x in runs if x.series is not None and name in x.design.conditions
    ]
    if not own:
        return np.zeros(noise.covariance.shape)
    white, root = (_power(noise.covariance, power) for power in (-0.5, 0.5))
    axes = np.linalg.qr(np.nan_to_num(white @ noise.value[..., None]), "complete")[0]
    turned = ((d, np.einsum("tmi,mij->tmj", x, white @ axes)) for d, x in own)
    flat = [(design, series.reshape(len(series), -1)) for design, series in turned]
    whole = Pooled.fit(flat).with_variation(name).map(lambda x: x.reshape(noise.value.shape))
    held = Pooled.fit([(replace(design, blocks=()), x) for design, x in flat]).noise_only(name)
    wider = (special.stdtrit(whole.dof, 0.975) / special.stdtrit(noise.dof, 0.975)[:, None]) ** 2
    wanted, has = whole.variance * wider, held.variance.reshape(noise.value.shape)
    excess = np.nan_to_num(np.where(wanted > has, wanted - has, wanted / has.clip(1e-300) - 1))
    return (root @ axes * excess[:, None, :]) @ (root @ axes).mT


def _covariance(model: Glm, residuals: np.ndarray) -> np.ndarray:
    """The (condition, m, k, k) covariance of amplitudes, from (time, m, k) residuals.

    The signals are decorrelated first, or small errors in the variance that they share would
    swamp that of their differences.
    """
    sample = np.einsum("tmi,tmj->mij", residuals, residuals)
    white = np.einsum("tmi,mij->jtm", residuals, _power(sample, -0.5))
    count = len(white)
    covariance = np.empty((len(model.design.conditions), residuals.shape[1], count, count))
    for i, j in itertools.combinations_with_replacement(range(count), 2):
        plus, minus = (model.fit(white[i] + sign * white[j]).effect.variance for sign in (1, -1))
        covariance[..., i, j] = covariance[..., j, i] = (plus - minus) / 4
    root = _power(sample, 0.5)
    return root @ _power(covariance, 1) @ root


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """A power of the nearest positive definite matrices; NaN for one that holds any."""
    known = np.isfinite(matrices).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(known, matrices, 0))
    values = np.maximum(values, 1e-14 * values[..., -1:].clip(0) + 1e-100)
    return np.where(known, (vectors * values[..., None, :] ** exponent) @ vectors.mT, np.nan)
