"""Trial averages with no assumed shape, for blocks and for overlapping, jittered events.

Each sample is put in a bin by its true time since each onset, and the bins are estimated together
by least squares. Where trials do not overlap, that is the plain average over trials.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vasopipe.steps.amplitudes import Pooled, widened
from vasopipe.steps.design import Design, Trials
from vasopipe.steps.estimate import Estimate, combine
from vasopipe.steps.glm import Glm

_TAILS = (30.0, 22.0, 16.0, 12.0)  # seconds after the stimulus; the longest that the design allows
_MAX_INFLATION = 4.0  # of a bin's variance by the overlap of trials
_MAX_BINS = 2000


@dataclass(frozen=True)
class RunCourses:
    """One run's (time, m) series, with the design and the trials that go with them."""

    series: np.ndarray
    design: Design
    trials: Trials


@dataclass(frozen=True)
class TrialAverage:
    """(bin, m) changes from rest, at `times` seconds after the onset.

    `durations` are the trials' shortest and longest. `correlation` (m,) is that of the noise in
    successive samples, and so in neighbouring bins.
    """

    times: np.ndarray
    response: Estimate
    n_trials: int
    durations: tuple[float, float]
    correlation: np.ndarray


def average_trials(runs: Sequence[RunCourses]) -> dict[str, TrialAverage]:
    """The average response to each condition, over all runs, with rest and drift removed.

    Bins are one sampling interval wide. A series with NaN in any run gives NaN.
    """
    conditions = sorted({name for run in runs for name in run.design.conditions})
    step = float(np.median(np.diff(runs[0].design.times)))
    for tail in (*_TAILS, None):
        bins = [_bins(runs, name, step, tail) for name in conditions]
        matrix = sparse.hstack([member for member, _ in bins]).tocsc()
        if tail is not None and matrix.shape[1] > min(_MAX_BINS, matrix.shape[0]):
            continue
        gram = (matrix.T @ matrix).toarray()
        inverse = np.linalg.inv(gram + 1e-9 * np.eye(len(gram)))
        inflation = np.diag(inverse) * np.diag(gram)
        if inflation.max(initial=0) < _MAX_INFLATION:
            break

    change = np.concatenate([run.design.without_drift(run.series) for run in runs])
    value = inverse @ (matrix.T @ change)
    value[inflation > 100] = np.nan  # trials that always coincide
    used = np.asarray(matrix.sum(axis=1)).ravel() > 0
    dof = int(used.sum()) - len(gram)
    residuals = (change - matrix @ np.nan_to_num(value))[used]
    scatter = (residuals**2).sum(axis=0)
    correlation = (residuals[1:] * residuals[:-1]).sum(axis=0) / np.maximum(scatter, 1e-300)
    # The level of rest was estimated too, and its error is common to all bins.
    rest = sum((run.design.estimator[len(run.design.conditions)] ** 2).sum() for run in runs)
    variance = np.outer(np.diag(inverse) + rest / len(runs) ** 2, scatter / (dof or np.nan))
    estimate = Estimate(value, variance, np.full(value.shape, dof))
    if runs[0].design.blocks and dof > 0:
        noise = change - matrix @ np.nan_to_num(value)
        estimate = _with_variation(runs, value, inverse @ matrix.T, noise)

    averages, start = {}, 0
    for name, (_, lags) in zip(conditions, bins, strict=True):
        lengths = [length for run in runs for _, length in run.trials.get(name, ())]
        own, durations = estimate[start : start + lags.size], (min(lengths), max(lengths))
        averages[name] = TrialAverage(lags, own, len(lengths), durations, correlation)
        start += lags.size
    return averages


def _with_variation(
    runs: Sequence[RunCourses], value: np.ndarray, weights: np.ndarray, noise: np.ndarray
) -> Estimate:
    """The bins' errors under autocorrelated noise, and where amplitudes vary as `Pooled` finds.

    `weights` (bin, sample) give the bins, and `noise` (sample, m) is what those leave.
    """
    pooled, parts = Pooled.fit([(run.design, run.series) for run in runs]), []
    ends = np.cumsum([len(run.series) for run in runs])[:-1]
    shapes = dict.fromkeys(sorted(pooled.conditions), np.zeros(len(value)))
    pieces = zip(
        runs, pooled.models, np.split(weights, ends, 1), np.split(noise, ends), strict=True
    )
    for run, model, own, left in pieces:
        design = run.design
        drift = slice(len(design.conditions), design.matrix.shape[1] - design.n_shape)
        drift_free = own - own @ design.matrix[:, drift] @ design.estimator[drift]
        parts.append(Glm(model.glm.design, drift_free).fit(left).effect)
        for name, column in zip(run.design.conditions, run.design.matrix.T, strict=False):
            shapes[name] = shapes[name] + own @ column
    total, free = combine(parts, [1] * len(parts)).scaled(len(parts)), 1 - len(value) / len(noise)
    result = Estimate(value, total.variance / free + 0 * value, total.dof * free)
    for name, shape in shapes.items():
        whole = pooled.estimate(name)
        excess = np.outer(shape**2, whole.variance - pooled.noise_only(name).variance)
        result = widened(result, excess, whole.dof)
    return result


def _bins(
    runs: Sequence[RunCourses], condition: str, step: float, tail: float | None
) -> tuple[sparse.csc_array, np.ndarray]:
    """Which samples fall in each bin, as (sample, bin), and the bins' mean times since onset.

    With no `tail`, a trial lasts until just before the next of any condition.
    """
    longest = max(length for run in runs for _, length in run.trials.get(condition, ()))
    samples, lags, offset = [], [], 0
    for run in runs:
        times = run.design.times
        onsets = np.array([onset for own in run.trials.values() for onset, _ in own])
        for onset, _ in run.trials.get(condition, ()):
            end = onset + longest + (tail or max(_TAILS[0], longest))
            if tail is None:
                end = min(end, onsets[onsets > onset].min(initial=np.inf) - step)
            within = np.flatnonzero((times >= onset - step) & (times < end))
            samples.append(within + offset)
            lags.append(times[within] - onset)
        offset += times.size
    lag = np.concatenate(lags)
    _, column = np.unique(np.floor(lag / step + 1e-3), return_inverse=True)
    counts = np.bincount(column)
    member = (np.ones(lag.size), (np.concatenate(samples), column))
    return sparse.csc_array(member, (offset, counts.size)), np.bincount(column, lag) / counts
