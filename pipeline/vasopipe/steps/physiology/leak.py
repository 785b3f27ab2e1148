"""How much BOLD can pass the division where a voxel holds CSF.

CSF has a larger share of the not-nulled signal than of the nulled one. So if its BOLD change is not
GM's, as beside a pial vein, the ratio changes by the difference of the shares times that of the
changes. The data do not tell how far the two differ: this is a bound, and no correction.
"""

import numpy as np

from vasopipe.steps.registration.detail import local_mean

CSF_BOLD = (0.0, 4.0)  # the range of CSF's BOLD change, over that of the GM in its voxel
_FIELD_MM = 8.0
_PURE = 0.5  # percentile


def csf_leak(
    ratio: np.ndarray, middle: np.ndarray, voxel_size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """CSF's share of the not-nulled signal, and VASO over BOLD at both ends of `CSF_BOLD`.

    `ratio` is nulled ÷ not-nulled at rest, and `middle` marks the middle of the cortex. The darkest
    voxels are taken for pure CSF.
    """
    known = np.isfinite(ratio)
    relative = ratio / local_mean(np.nan_to_num(ratio), middle * known, _FIELD_MM / voxel_size)
    csf = min(np.nanpercentile(relative, _PURE), 0.9)
    relative = relative.clip(csf, 1)
    share = (1 - relative) / (1 - csf)
    excess = np.subtract(CSF_BOLD, 1)[:, None, None, None]
    # In pure CSF, whatever BOLD is measured is CSF's own, and nothing leaks.
    return share, share * (csf / relative - 1) * excess / np.maximum(1 + share * excess, 1e-3)
