"""What motion does that realignment cannot undo: spikes, and a head that moves with the task."""

import numpy as np

from vasopipe.steps.design import Design, Trials
from vasopipe.steps.motion import framewise_displacement

_UNUSUAL = 3  # times the median displacement, which holds the noise of the estimates
_MOST = 0.1  # of the volumes


def find_spikes(motion: np.ndarray, least_mm: float) -> np.ndarray:
    """Which volumes follow a sudden move, from (time, 6) parameters. At most a tenth do."""
    moves = np.nan_to_num(framewise_displacement(motion))
    return moves > max(least_mm, _UNUSUAL * np.median(moves), np.quantile(moves, 1 - _MOST))


def task_motion(
    motion: np.ndarray, design: Design, trials: Trials, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (condition, 6) correlation of motion with the task, drift aside, and its size in mm.

    The head may follow the stimulus or the response; the closer counts. Rotations are arcs at
    `radius` mm.
    """
    count, times = len(design.conditions), design.times
    drift = np.linalg.qr(design.matrix[:, count:])[0]
    stimuli = [
        sum((times >= onset) & (times < onset + length) for onset, length in trials[name])
        for name in design.conditions
    ]
    task = np.column_stack([design.matrix[:, :count], *stimuli])
    extent = np.ptp(task, axis=0)[:, None]
    task, moves = (x - drift @ (drift.T @ x) for x in (task, motion * np.repeat([1, radius], 3)))
    ours, theirs = (np.linalg.norm(x, axis=0) + 1e-9 for x in (task, moves))
    correlation = task.T @ moves / np.outer(ours, theirs)
    size = np.abs(correlation) * theirs / ours[:, None] * extent
    closer = np.abs(correlation[:count]) > np.abs(correlation[count:])
    first, second = (np.where(closer, x[:count], x[count:]) for x in (correlation, size))
    return first, second
