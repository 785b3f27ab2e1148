"""Slices of a slab in its own planes, with true aspect and the nearest anatomical orientation."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from nibabel.orientations import io_orientation

_ENDS = (("L", "R"), ("P", "A"), ("I", "S"))
_MARGIN = 6  # voxels around a focus


class Slices:
    """Up to `count` slices across the slab's thinnest direction, cropped to `focus` if given."""

    def __init__(
        self,
        shape: tuple[int, ...],
        affine: np.ndarray,
        count: int,
        focus: np.ndarray | None = None,
    ) -> None:
        size = np.linalg.norm(affine[:3, :3], axis=0)
        world, self._direction = io_orientation(affine).astype(int).T
        self._across = 2 - int(np.argmin(shape[::-1]))
        self._plane = sorted({0, 1, 2} - {self._across}, key=lambda axis: world[axis])
        self._ends = [_ENDS[world[axis]] for axis in self._plane]
        focused = focus is not None and focus.any()
        used = np.nonzero(focus) if focus is not None and focused else [np.arange(n) for n in shape]
        self._range = [
            (max(used[axis].min() - _MARGIN, 0), min(used[axis].max() + _MARGIN + 1, shape[axis]))
            for axis in self._plane
        ]
        held = np.unique(used[self._across])
        count = min(count, held.size)
        self.positions = held[((np.arange(count) + 0.5) * held.size / count).astype(int)].tolist()
        self.width, self.height = (
            (stop - start) * size[axis]
            for axis, (start, stop) in zip(self._plane, self._range, strict=True)
        )

    def panel_size(self, width: float) -> tuple[float, float]:
        """Inches for one panel, with room for its title."""
        return width, float(
            np.clip(0.85 * width * self.height / self.width, 0.8, 1.6 * width)
        ) + 0.4

    def points(self, position: int, zoom: int = 1) -> np.ndarray:
        """The (row, column, 3) voxel coordinates of a slice's pixels, from the lower left."""
        steps = [
            ((np.arange(start * zoom, stop * zoom) + 0.5) / zoom - 0.5)[:: self._direction[axis]]
            for axis, (start, stop) in zip(self._plane, self._range, strict=True)
        ]
        points = np.full((steps[1].size, steps[0].size, 3), float(position))
        points[..., self._plane[0]], points[..., self._plane[1]] = np.meshgrid(*steps)
        return points

    def take(self, volume: np.ndarray, position: int) -> np.ndarray:
        return volume[tuple(np.moveaxis(np.rint(self.points(position)).astype(int), -1, 0))]

    def place(self, mask: np.ndarray) -> tuple[int, np.ndarray]:
        """Which slice holds most of a mask, and the mask's (x, y) ends in mm from the top left."""
        cuts = np.array([self.take(mask, position)[::-1] for position in self.positions])
        best = int(cuts.sum(axis=(1, 2)).argmax())
        pixels = np.argwhere(cuts[best] if cuts.any() else cuts[best] == 0)[:, ::-1]
        ends = np.percentile(pixels, [2, 98], axis=0) + np.array([[0], [1]])
        return best, ends * (self.width, self.height) / cuts.shape[:0:-1]

    @property
    def sides(self) -> tuple[str, ...]:
        """The names of the left, right, lower and upper side."""
        return (*self._ends[0], *self._ends[1])

    def draw(self, axis: Axes, pixels: np.ndarray, **style: Any) -> Any:
        """Show a slice from `take` or `points`, in mm, with its sides named."""
        extent = (0, self.width, 0, self.height)
        image = axis.imshow(pixels, origin="lower", extent=extent, interpolation="none", **style)
        axis.set_facecolor("black")
        axis.set_xticks([0.04 * self.width, self.width / 2, 0.96 * self.width])
        axis.set_xticklabels([self._ends[0][0], f"{self.width:.0f} mm", self._ends[0][1]])
        axis.set_yticks([0.04 * self.height, 0.96 * self.height], self._ends[1])
        axis.tick_params(length=0, labelsize=8, pad=2)
        return image


def window(volume: np.ndarray) -> tuple[float, float]:
    """Display limits that leave out the extreme 2 % at each end."""
    known = volume[np.isfinite(volume)]
    low, high = np.percentile(known, [2, 98]) if known.size else (0, 1)
    return float(low), float(high if high > low else low + 1)
