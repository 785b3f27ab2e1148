"""The T2* of GM in each ROI, as a multi-echo task's own nulled images give it."""

import numpy as np
from scipy import sparse

from vasopipe.steps.physiology.echoes import parenchyma_t2star
from vasopipe.steps.regions import Regions

_MIDDLE = (0.25, 0.75)  # the depths whose voxels hold little WM or CSF


def gm_t2star(
    echo_times: np.ndarray,
    nulled: np.ndarray,
    valid: np.ndarray,
    regions: Regions,
    t2star_csf: float | None,
) -> np.ndarray:
    """Each region's T2* in seconds: that of its ROI's middle layers, or else of its whole ROI.

    Parameters
    ----------
    nulled : (echo, valid voxel) resting signals
    valid : (x, y, z) mask of those voxels
    """
    layered = {label.roi for label in regions.labels if _MIDDLE[0] <= label.depth <= _MIDDLE[1]}
    sources = [
        [
            other.roi == label.roi
            and (
                _MIDDLE[0] <= other.depth <= _MIDDLE[1] if label.roi in layered else not other.layer
            )
            for other in regions.labels
        ]
        for label in regions.labels
    ]
    shares = sparse.csr_array(np.array(sources, float)) @ regions.shares
    signals = shares[:, np.flatnonzero(valid.ravel(order="F"))] @ nulled.T
    return parenchyma_t2star(echo_times, signals.T, t2star_csf)
