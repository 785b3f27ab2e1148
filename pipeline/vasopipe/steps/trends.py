"""Tests of whether a profile, or the difference between two, changes with depth.

Neighbouring layers share their voxels, so a profile is tested by two numbers: its slope and its
curvature. Two conditions differ with depth only if their difference is not flat, and one is not
just a multiple of the other either, as a gain common to all layers would make it.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from vasopipe.steps.amplitudes import Pooled
from vasopipe.steps.companions.combination import add_estimates
from vasopipe.steps.design import Design, Pair
from vasopipe.steps.estimate import Estimate
from vasopipe.steps.group import mean_over_subjects

LEAST_LAYERS = 3
Result = dict[str, float]


def p_value(estimate: Estimate) -> np.ndarray:
    return 2 * special.ndtr(-np.abs(estimate.z()))


def trend_weights(depths: np.ndarray) -> np.ndarray:
    """(layer, 3) weights for the mean, the rise from WM to CSF, and the middle over the ends."""
    x = depths - 0.5
    columns = np.column_stack([x**0, x - x.mean(), -4 * (x**2 - (x**2).mean())])
    return np.linalg.pinv(columns).T


def subject_trends(
    runs: Sequence[tuple[Design, np.ndarray]], depths: np.ndarray, pairs: Sequence[Pair]
) -> dict[str | Pair, Result]:
    """From each run's (time, layer) series, by condition and by pair."""
    runs = [(design, series @ trend_weights(depths)) for design, series in runs]
    pooled = Pooled.fit(runs, pairs)
    single = {name: pooled.estimate(name) for name in sorted(pooled.conditions)}
    results: dict[str | Pair, Result] = {name: _result(own[1:]) for name, own in single.items()}
    for pair in (pair for pair in pairs if set(pair) <= single.keys()):
        a, b = (single[name].value for name in pair)
        shape = (a[0] * a[1:] + b[0] * b[1:]) / (a[0] ** 2 + b[0] ** 2)
        rest = Pooled.fit([(design, x[:, 1:] - x[:, :1] * shape) for design, x in runs], [pair])
        first, second, apart = *map(rest.noise_only, pair), rest.noise_only(pair)
        shared = (first.variance + second.variance - apart.variance) / 2
        first, second = map(rest.estimate, pair)
        both = add_estimates([first.scaled(b[0]), second.scaled(-a[0])])
        crossed = Estimate(both.value, both.variance - 2 * a[0] * b[0] * shared, both.dof)
        results[pair] = _result(pooled.estimate(pair)[1:], crossed)
    return results


def group_trends(depths: np.ndarray, first: np.ndarray, second: np.ndarray | None = None) -> Result:
    """From the (subject, layer) profiles of a condition, or of two."""
    a = first @ trend_weights(depths)
    if second is None:
        return _result(mean_over_subjects(a[:, 1:]))
    b = second @ trend_weights(depths)
    crossed = (a[:, 1:] * b[:, :1] - b[:, 1:] * a[:, :1]) / np.hypot(a[:, :1], b[:, :1])
    return _result(mean_over_subjects((a - b)[:, 1:]), mean_over_subjects(crossed))


def _result(trends: Estimate, crossed: Estimate | None = None) -> Result:
    flat, gain = (1 - (1 - p_value(x).min()) ** 2 if x else np.nan for x in (trends, crossed))
    slope, curvature = trends.value
    p = np.maximum(flat, gain) if crossed else flat
    return {"slope": slope, "curvature": curvature, "p_flat": flat, "p_gain": gain, "p": p}
