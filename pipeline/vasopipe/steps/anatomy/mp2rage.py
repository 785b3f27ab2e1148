"""From MP2RAGE as it is published to a T1-weighted image and a T1 map."""

import numpy as np

from vasopipe.errors import InputError
from vasopipe.models.mp2rage import Mp2rage, uniform
from vasopipe.steps.registration.detail import blur, local_mean

_FAINT = 0.12  # of bright tissue in INV2
_NEAR_NULL = 0.12  # in UNI
_POSITIVE = 0.2  # of the tissue: WM is more than that


def scaled_uni(stored: np.ndarray) -> np.ndarray:
    """From −0.5 to 0.5, whether it is stored so or from 0 to 4095."""
    low, high = np.nanmin(stored), np.nanmax(stored)
    if low >= -0.51 and high <= 0.51:
        return stored
    if low < -1 or not 2500 < high < 4300:
        raise InputError(
            f"runs from {low:g} to {high:g}, where a UNI image runs from 0 to 4095 or from −0.5 to "
            "0.5. Give it as the scanner wrote it, or name it a T1w image."
        )
    return stored / np.float32(4095) - np.float32(0.5)


def has_signal(second: np.ndarray) -> np.ndarray:
    """Where INV2 is more than noise, and UNI means something."""
    smooth = blur(np.nan_to_num(second), np.where(np.array(second.shape) > 1, 0.7, 0))
    return smooth > _FAINT * np.percentile(smooth, 98)


def uni_from_magnitudes(
    first: np.ndarray, second: np.ndarray, voxel_size: np.ndarray
) -> np.ndarray:
    """UNI without the phase that gives INV1 its sign.

    INV2 falls with T1, so INV1 is positive where INV2 is brighter than at INV1's null nearby. If
    the null lies within WM, there is hardly any such tissue, and all is taken as negative.
    """
    size = np.abs(uniform(first, second))
    smooth, signal = blur(second, np.where(np.array(second.shape) > 1, 0.5, 0)), has_signal(second)
    # Towards the null, INV2 has the same value on either side: both sides count for its level.
    weights = signal * (1 - size / _NEAR_NULL).clip(0)
    level = local_mean(smooth, weights, 3 / voxel_size)
    level = np.where(np.isnan(level), local_mean(smooth, weights, 10 / voxel_size), level)
    clear = signal & (size > _NEAR_NULL)
    if not clear.any() or np.mean(smooth[clear] > 1.05 * level[clear]) < _POSITIVE:
        return -size
    return np.where(smooth > level, size, -size)


def t1_from_uni(uni: np.ndarray, sequence: Mp2rage) -> np.ndarray:
    """T1 in seconds, on the branch on which UNI falls with T1; CSF may lie beyond its end."""
    times = np.geomspace(0.05, 5, 2000)
    curve = uniform(*sequence.signals(times))
    branch = slice(curve.argmax(), curve.argmin() + 1)
    return np.interp(-uni, -curve[branch], times[branch]).astype(np.float32)
