"""Where a template expects the brain and its cortex in a head."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from vasopipe.steps.anatomy.tissues import Mesh, enclosed
from vasopipe.steps.regions import Grid
from vasopipe.steps.registration.detail import coarser, detail
from vasopipe.steps.registration.fit import fit_matrix, fit_warp, search
from vasopipe.steps.registration.mapping import Mapping, world_points

_MM = 2.0
_CENTRE_BELOW_TOP_MM = 80.0
_LEAST_CORRELATION = 0.4


@dataclass(frozen=True)
class Atlas:
    """A T1-weighted brain, its mask, and the part of it in which GM is cerebral cortex."""

    t1: np.ndarray
    brain: np.ndarray
    cerebral: np.ndarray
    grid: Grid

    @classmethod
    def of(
        cls,
        t1: np.ndarray,
        affine: np.ndarray,
        white: Sequence[Mesh],
        pial: Sequence[Mesh],
        thickness: Sequence[np.ndarray],
    ) -> "Atlas":
        """From a skull-stripped template and average surfaces, whose medial wall is thin."""
        t1, grid = coarser(t1, Grid(t1.shape, affine), _MM)
        brain = ndimage.binary_fill_holes(t1 > 0.15 * t1.max())
        cortex = np.zeros(t1.shape, bool)
        for (vertices, _), mm in zip([*white, *pial], [*thickness] * 2, strict=True):
            cortex[tuple(np.rint(grid.locate(vertices[mm > 1], np.eye(4))).astype(int).T)] = True
        to_cortex, inner = _distance(cortex), enclosed(white, grid) > 0.5
        outer = enclosed(pial, grid) > 0.5
        # Cerebellum and brain stem are the one large part far outside the pial surface.
        hind = _largest(brain & (_distance(outer) > 6) & (t1 > 0.5 * t1.max()))
        pale = t1 > np.percentile(t1[inner], 40)
        deep = _largest(
            ndimage.binary_opening(brain & ~pale & (to_cortex > 6) & (_distance(inner) < 6))
        )
        cerebral = (_distance(hind) > to_cortex + 1) & (_distance(deep) > to_cortex - 1)
        return cls(t1, brain.astype(np.float32), cerebral.astype(np.float32), grid)

    def placed(self, image: np.ndarray, affine: np.ndarray) -> "Atlas | None":
        """The atlas warped to a T1-weighted head, on a coarse grid; None if it does not fit."""
        image, grid = coarser(image, Grid(image.shape, affine), _MM)
        image = image.clip(None, np.nanpercentile(image, 99))
        masked = np.where(_distance(self.brain > 0) <= _MM, self.t1, np.nan)
        head = world_points(grid)[image > 0.3 * np.nanmax(image)]
        top, start = np.percentile(head[:, 2], 99.9), np.eye(4)
        start[:3, 3] = *head[head[:, 2] > top - 100, :2].mean(axis=0), top - _CENTRE_BELOW_TOP_MM
        start[:3, 3] -= world_points(self.grid)[self.brain > 0].mean(axis=0)
        pairs = {mm: (detail(masked, self.grid, mm), detail(image, grid, mm)) for mm in (6, 4)}
        tried = (fit_matrix(*pairs[6], each, False) for each in search(*pairs[6], start, 40, 30, 4))
        matrix = fit_matrix(*pairs[4], max(tried, key=lambda each: each[0])[1], False)[1]
        if not 0.4 < np.linalg.det(matrix) < 1.5:
            return None

        mapping = Mapping(grid, np.linalg.inv(matrix))
        near = _distance(mapping.pull(self.brain, self.grid.affine) > 0.5) <= _MM
        if not near.any():
            return None
        box = ndimage.find_objects(ndimage.maximum_filter(near, 7).astype(np.uint8))[0]
        image, grid = np.where(near, image, np.nan)[box], grid.cropped(box)
        mapping = replace(mapping, grid=grid)
        for mm in (4, 2.5):
            pair = detail(image, grid, mm), detail(self.t1, self.grid, mm)
            score, mapping = fit_warp(*pair, mapping, np.eye(3), 16, 0.5)
        if score < _LEAST_CORRELATION:
            return None
        t1, brain, cerebral = (
            np.nan_to_num(mapping.pull(each, self.grid.affine))
            for each in (self.t1, self.brain, self.cerebral)
        )
        return Atlas(t1, brain, cerebral, grid)


def _distance(mask: np.ndarray) -> np.ndarray:
    return ndimage.distance_transform_edt(~mask, _MM)


def _largest(mask: np.ndarray) -> np.ndarray:
    parts = ndimage.label(mask)[0]
    return parts == 1 + np.bincount(parts.ravel(), minlength=2)[1:].argmax()
