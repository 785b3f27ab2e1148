"""Combining the responses at several levels of an experiment, whose noise is independent."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import interp1d

from vasopipe.steps.design import Design
from vasopipe.steps.estimate import Estimate, add_estimates
from vasopipe.steps.trials import TrialAverage


def add_averages(terms: Sequence[TrialAverage]) -> TrialAverage:
    """The sum of independent trial averages, at those times of the first that all of them span."""
    start, stop = max(term.times[0] for term in terms), min(term.times[-1] for term in terms)
    times = terms[0].times[(terms[0].times >= start) & (terms[0].times <= stop)]

    def resampled(term: TrialAverage) -> Estimate:
        return term.response.map(lambda values: interp1d(term.times, values, axis=0)(times))

    total = add_estimates([resampled(term) for term in terms])
    count = min(term.n_trials for term in terms)
    return replace(terms[0], times=times, response=total, n_trials=count)


def with_error_of_rest(change: Estimate, design: Design, condition: str | None = None) -> Estimate:
    """Percent changes with the variance that dividing by a noisy resting level adds.

    `change` is (condition, m), or (m,) for one `condition`. The addition is negligible for BOLD,
    but widens the interval of a 60 % change by a third.
    """
    count = len(design.conditions)
    effect, rest = design.estimator[:count], design.estimator[count]
    own, shared = (effect**2).sum(axis=1)[:, None], (effect @ rest)[:, None]
    rows = slice(None) if condition is None else design.conditions.index(condition)
    ratio = change.value / 100
    inflation = 1 + (ratio**2 * (rest @ rest) - 2 * ratio * shared[rows]) / own[rows]
    return Estimate(change.value, change.variance * inflation, change.dof)


def intercept_weights(x: np.ndarray) -> np.ndarray:
    """Weights w such that Σ w·y over axis 0 is the value at x = 0 of the least-squares line."""
    centred = x - x.mean(axis=0)
    spread = (centred**2).sum(axis=0)
    return 1 / len(x) - x.mean(axis=0) * centred / np.where(spread > 0, spread, np.nan)


def log_change(change: Estimate) -> Estimate:
    """A percent change as 100 · ln(signal ÷ rest)."""
    ratio = np.where(change.value > -100, 1 + change.value / 100, np.nan)
    return Estimate(100 * np.log(ratio), change.variance / ratio**2, change.dof)
