"""How ragged a rim's pial border is: a measure of its quality that needs no image."""

import numpy as np

from vasopipe.steps.layers.rim import CSF, STEPS, find_ribbon

_CELL_MM = 1.0  # real cortex bends little within this, and most sulci are wider


def pial_roughness(rim: np.ndarray, affine: np.ndarray) -> float:
    """The share of the CSF border that turns back on itself within a cell of 1 mm.

    A smooth border of any slope gives 0, however coarse its stair steps: along each axis, all its
    faces look one way. Specks, spikes and sheets of CSF within GM have faces that look both
    ways, and cancel. So do those of a closed sulcus, which gives a good rim about 0.1.
    """
    ribbon = find_ribbon(rim, affine)
    rows, directions = np.nonzero(ribbon.neighbours == -CSF)
    axes = directions // 2
    areas = ribbon.spacing.prod() / ribbon.spacing[axes]
    cells = (ribbon.centres[rows] // _CELL_MM).astype(np.int64)
    keys = np.ravel_multi_index((*cells.T, axes), (*(cells.max(axis=0) + 1), 3))
    net = np.bincount(keys, areas * STEPS[directions].sum(axis=1))
    return float(1 - np.abs(net).sum() / areas.sum())
