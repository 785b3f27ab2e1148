"""VASO against total haemoglobin (HbT), which follows CBV if the haematocrit stays as it is.

Regressing one noisy course on the other would flatten the slope. The ratio of their amplitudes does
not, since the stimulus has no noise: it serves as an instrumental variable.
"""

from collections.abc import Sequence

import numpy as np

from vasopipe.errors import InputError
from vasopipe.steps.design import Design
from vasopipe.steps.estimate import Bounded
from vasopipe.steps.physiology.joint import JointFit, pool_runs

_LARGEST = 0.8  # of rest; a trace that swings further has had its level taken off


def haemoglobin_change(
    times: np.ndarray, values: np.ndarray, design: Design, percent: bool
) -> np.ndarray:
    """(time,) percent changes at the design's times, of a concentration or a `percent` trace."""
    known, half = np.isfinite(values), np.median(np.diff(design.times)) / 4
    times, values = times[known], values[known]
    if not known.any() or times[0] > design.times[0] or times[-1] < design.times[-1]:
        raise InputError("does not span the run. Check its StartTime and SamplingFrequency.")
    count = 2 * int(half / np.median(np.diff(times))) + 3
    around = design.times[:, None] + np.linspace(-half, half, count)
    course = np.interp(around, times, values).mean(axis=1)
    rest = design.estimator[len(design.conditions)] @ course
    if not percent and np.abs(course - rest).max() > _LARGEST * rest:
        raise InputError(
            "has no resting level of total haemoglobin. Give the concentration itself, or its "
            "change in percent with the column's Units set to %."
        )
    return course - rest if percent else 100 * (course / rest - 1)


def slope(fits: Sequence[JointFit], condition: str) -> Bounded:
    """Of the first signal on the second, with Fieller's interval."""
    joint = pool_runs(fits, [condition])
    sign = np.sign(joint.value[:, 1])
    return joint.propagate(lambda x: x[..., 0] / np.where(x[..., 1] * sign > 0, x[..., 1], np.nan))
