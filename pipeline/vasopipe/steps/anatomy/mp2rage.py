"""From MP2RAGE as it is published to a T1-weighted image and a T1 map."""

import numpy as np

from vasopipe.errors import InputError
from vasopipe.models.mp2rage import Mp2rage, uniform
from vasopipe.steps.registration.detail import blur, local_mean

_FAINT = 0.12  # of bright tissue in INV2
_NULLED = 0.06  # INV1 over INV2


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

    INV2 falls with T1, so INV1 is positive where INV2 is brighter than it is nearby at INV1's null.
    That null lies near WM, so what is far from it in INV1 is taken as negative, as GM and CSF are.
    """
    signal = has_signal(second)
    nulled, smooth = (
        signal & (first < _NULLED * second),
        blur(second, np.where(np.array(second.shape) > 1, 0.7, 0)),
    )
    positive = smooth > 1.03 * local_mean(smooth, nulled, 6 / voxel_size)
    return uniform(np.where(positive & (first < 0.25 * second), first, -first), second)


def t1_from_uni(uni: np.ndarray, sequence: Mp2rage) -> np.ndarray:
    """T1 in seconds, on the branch on which UNI falls with T1; CSF may lie beyond its end."""
    times = np.geomspace(0.05, 5, 2000)
    curve = uniform(*sequence.signals(times))
    branch = slice(curve.argmax(), curve.argmin() + 1)
    return np.interp(-uni, -curve[branch], times[branch]).astype(np.float32)
