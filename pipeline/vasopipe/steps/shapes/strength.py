"""How strongly a run responds against its noise, which sets how free its shapes can be."""

import numpy as np
from scipy import special

from vasopipe.steps.design import Design, Trials
from vasopipe.steps.glm import Glm

_CUBE = 5  # voxels along an edge: enough to show a response that single voxels hide
_RESPONDS_P = 0.05  # corrected over the cubes and conditions
# Bounds on amplitude ÷ noise. The first allows for a response that shows only over several runs.
# Beyond the second, errors that are not noise, such as realignment's, limit what the data can tell.
_WEAKEST = 2.0
_STRONGEST = 70.0
# A condition that seems not to respond may have a shape that the typical one misses.
_LEAST_OF_STRONGEST = 0.2


def cube_numbers(mask: np.ndarray) -> np.ndarray:
    """Number the cubes that hold voxels of an (x, y, z) mask, from 0.

    Returns the cube of each voxel in the mask, with the voxels in Fortran order.
    """
    voxels = np.flatnonzero(mask.ravel(order="F"))
    cubes = np.array(np.unravel_index(voxels, mask.shape, order="F")) // _CUBE
    return np.unique(np.ravel_multi_index(tuple(cubes), mask.shape), return_inverse=True)[1]


def response_strength(
    design: Design, trials: Trials, series: np.ndarray, n_voxels: np.ndarray
) -> np.ndarray:
    """Estimate the `strength` of a `ShapePrior` from the tissue that responds.

    A layer is noisier than all of that tissue, but is averaged over runs and subjects, and an
    error of shape is not. So the strength is that of the whole.

    This decides only how precision is traded against freedom. The intervals hold for any value.

    Parameters
    ----------
    design : the run's model with the typical shape
    series : (time, cube) mean signals of pieces of tissue
    n_voxels : (cube,) the size of each piece
    """
    count = len(design.conditions)
    least = _WEAKEST**2 * np.eye(count)
    fit = Glm(design).fit(series)
    change = fit.percent()
    z = np.nan_to_num(change.z())
    responds = np.abs(z).max(axis=0) > -special.ndtri(_RESPONDS_P / 2 / max(z.size, 1))
    if not responds.any():
        known = np.isfinite(change.value[0])
        if known.sum() < 2:
            return least
        # A weak response that is widespread may show in the mean of all.
        mean = np.average(series[:, known], axis=1, weights=n_voxels[known])
        return response_strength(design, trials, mean[:, None], np.ones(1))

    shares = n_voxels[responds] / n_voxels[responds].sum()
    amplitudes = change.value[:, responds]
    products = (amplitudes * shares) @ amplitudes.T
    signs = np.sign(z[np.abs(z).argmax(axis=0), np.arange(z.shape[1])])[responds]
    percent = 100 * series[:, responds] / fit.baseline.value[responds]
    noise = _noise_variance(design, trials, percent @ (shares * signs))

    strongest = products.diagonal().max()
    strength = products + _LEAST_OF_STRONGEST**2 * strongest * np.eye(count)
    return strength / max(noise, strongest / _STRONGEST**2) + least


def _noise_variance(design: Design, trials: Trials, course: np.ndarray) -> float:
    """The variance of the white noise that would leave the amplitudes as uncertain as they are.

    The residuals are those of free shapes, so that an unusual response does not count as noise.
    """
    count = len(design.conditions)
    free = design.with_free_shapes(trials, _STRONGEST**2 * np.eye(count))
    variances = Glm(free, design.estimator[:count]).fit(course[:, None]).effect.variance
    return float(np.mean(variances[:, 0] * design.precision))
