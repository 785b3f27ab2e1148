"""WM, GM and CSF in a T1-weighted image of a head, a slab or a slice."""

import numpy as np
from scipy import ndimage

from vasopipe.errors import InputError
from vasopipe.steps.anatomy.atlas import Atlas
from vasopipe.steps.anatomy.tissues import Tissues, as_bytes
from vasopipe.steps.regions import Grid
from vasopipe.steps.registration.detail import blur, coarser, local_mean
from vasopipe.steps.registration.mapping import Mapping

_FIELD_MM = 12.0
_THICKEST_MM = 5.0  # no cortex lies further from WM
_SPECK_MM = 4.0  # what is as bright as WM but smaller than a cube of this side is a vessel
_NOISY = 0.005  # of the range: tissue is never told from noise by less
_WHOLE_HEAD_MM = 60.0
_NO_ATLAS = (
    "is no whole head that the template fits, so deep nuclei and cerebellum may pass as cortex. "
    "Look at the rim."
)


def segment_t1_weighted(
    image: np.ndarray, affine: np.ndarray, atlas: Atlas | None = None
) -> Tissues:
    """Segment an image in which WM is brighter than GM, and GM than CSF.

    With an `atlas` that fits, the brain is where that has it, and neither deep nuclei nor
    cerebellum count as cortex. Without, it is the thick part of the head.
    """
    grid = Grid(image.shape, affine)
    if not np.nanmax(image) > np.nanmin(image):
        raise InputError("is empty or constant. Give a T1-weighted image.")
    image, grid = coarser(_without_noise(np.nan_to_num(image), grid), grid, 0.8)
    whole = atlas is not None and (grid.voxel_size * grid.shape).min() > _WHOLE_HEAD_MM
    placed, cerebral = atlas.placed(image, grid.affine) if atlas and whole else None, None
    if placed:
        corners = grid.locate(np.array([(0, 0, 0), placed.grid.shape]) - 0.5, placed.grid.affine)
        box = tuple(map(slice, *np.rint(corners + 0.5).astype(int)))
        image, grid = image[box], grid.cropped(box)
        brain, cerebral, expected = (
            np.nan_to_num(Mapping(grid, np.eye(4)).pull(each, placed.grid.affine))
            for each in (placed.brain, placed.cerebral, placed.t1)
        )
        inside, wide = brain > 0.5, 1.5 * _FIELD_MM / grid.voxel_size
        field = local_mean(image, inside, wide) / local_mean(expected, inside, wide)
        image = np.nan_to_num(image / field)
    elif (
        atlas
        and whole
        and atlas.placed(
            np.where(image > 0.05 * image.max(), 1 / (image + image.mean()), 0), grid.affine
        )
    ):
        raise InputError("has WM darker than GM. Give a T1-weighted image, or name it a T1map.")
    else:
        inside = _thick_part(image, grid)
    image = _denoised(image, inside, grid)
    wm, csf = only_brain(*as_shares(tissue_scale(image, inside, grid)), inside, grid)
    return Tissues(
        as_bytes(wm),
        as_bytes(csf),
        grid.affine,
        float(np.median(grid.voxel_size)),
        None if cerebral is None else as_bytes(cerebral),
        () if placed else (_NO_ATLAS,),
    )


def as_shares(scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of WM and CSF, in voxels that mix one of the two with GM."""
    return scale.clip(0, 1), (-scale).clip(0, 1)


def tissue_scale(image: np.ndarray, inside: np.ndarray, grid: Grid) -> np.ndarray:
    """The image on a scale that has CSF at −1, GM at 0 and WM at 1 throughout the brain.

    The voxels are sorted into three classes, and the levels of those followed, in turn.
    """
    every = np.maximum(np.floor(1.6 / grid.voxel_size), 1).astype(int)
    few = tuple(slice(None, None, n) for n in every)
    seen, used, sigma = image[few], inside[few], _FIELD_MM / grid.voxel_size / every
    if used.sum() < 200:
        raise InputError("shows no brain. Give a T1-weighted image of one.")
    dark, bright = np.percentile(seen[used], [2, 85])
    centres, field = np.linspace(dark, bright, 3), np.ones(seen.shape, "f4")
    for _ in range(6):
        flat = seen / field
        for _ in range(4):
            classes = np.digitize(flat, (centres[1:] + centres[:-1]) / 2)
            members = [
                used & (classes == k) & (flat < 2 * centres[2] - centres[1]) for k in range(3)
            ]
            if not all(each.any() for each in members):
                raise InputError("does not show WM, GM and CSF apart. Give a T1-weighted image.")
            # Most CSF lies in thin sulci, and shares its voxels with GM.
            centres = np.array(
                [np.percentile(flat[x], q) for x, q in zip(members, (25, 50, 50), strict=True)]
            )
        weights = members[2] + 0.3 * members[1]
        field = np.nan_to_num(local_mean(seen / centres[classes.clip(1)], weights, sigma), nan=1)
    gm = np.nan_to_num(local_mean(flat, members[1], sigma), nan=centres[1])
    parts = (np.arange(n) // k for n, k in zip(image.shape, every, strict=True))
    full = np.ix_(*parts)
    gm = gm[full]
    above = image / field[full] - gm
    return (above / np.where(above > 0, centres[2] - gm, gm - centres[0])).astype(np.float32)


def ratio_scale(ratio: np.ndarray, inside: np.ndarray, grid: Grid) -> tuple[np.ndarray, float]:
    """The same scale for nulled ÷ not-nulled, and its WM-GM contrast over the scatter within WM.

    Here WM and GM differ too little to be sorted by brightness alone, but CSF stands out. So GM's
    level is read beside the CSF, and WM's at a depth that cortex does not reach.
    """
    inside = inside & np.isfinite(ratio)
    ratio = _denoised(np.where(inside, ratio, np.median(ratio[inside])), inside, grid)
    wet, sigma = tissue_scale(ratio, inside, grid) < -0.5, _FIELD_MM / 1.5 / grid.voxel_size
    depth = ndimage.distance_transform_edt(~(wet & inside), grid.voxel_size)
    levels = []
    for band in (wet, (depth > 1) & (depth < 2), (depth > 3.5) & (depth < 7)):
        if (band := band & inside).sum() < 50:
            raise InputError("shows no cortex between CSF and WM.")
        kept = band
        for _ in range(3):  # vessels and scalp lie far off
            level = np.nan_to_num(local_mean(ratio, kept, sigma), nan=np.median(ratio[kept]))
            scatter = 1.48 * np.median(np.abs(ratio - level)[band])
            kept = band & (np.abs(ratio - level) <= 2 * scatter)
        levels.append(level)
    csf, gm, wm = levels
    up, down = (np.maximum(x, 0.5 * abs(np.median(x[inside])) + 1e-9) for x in (wm - gm, gm - csf))
    scale = (ratio - gm) / np.where(ratio > gm, up, down)
    clarity = float(np.median((wm - gm)[inside]) / (scatter + 1e-9))
    return np.where(inside, scale, np.nan).astype(np.float32), clarity


def only_brain(
    wm: np.ndarray, csf: np.ndarray, inside: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Count vessels, dura and scalp with the CSF: all but solid WM and the GM beside it."""
    size, bright = grid.voxel_size, (wm > 0.5) & inside
    parts = ndimage.label(bright)[0]
    solid = ndimage.binary_erosion(bright, border_value=1)
    least = np.minimum(_SPECK_MM / size, grid.shape).prod()
    kept = np.bincount(parts[solid], minlength=parts.max() + 1) > least / 4
    white = kept[parts]
    far = ndimage.distance_transform_edt(~white, size).astype(np.float32)
    csf = np.maximum(csf, ((far - _THICKEST_MM) / size.min() + 0.5).clip(0, 1))
    csf[(wm > 0.5) & (far > 3)] = 1
    return np.where(far < 2, wm, 0), csf


def _without_noise(image: np.ndarray, grid: Grid) -> np.ndarray:
    """Darken the air and bone of a UNI image or T1 map, where neighbours have nothing in common."""
    low, high = np.percentile(image[::2, ::2, ::2], [1, 99])
    image = (image - low).clip(0, None)
    axes = [axis for axis in range(3) if image.shape[axis] > 8]

    def at_faces(volume: np.ndarray) -> float:
        return float(np.median([np.median(volume.take(end, a)) for a in axes for end in (2, -3)]))

    if not axes or at_faces(image) < 0.2 * (high - low):
        return image
    # Noise makes peaks along every axis at once; an edge makes none, and a sulcus not along itself.
    peaks = np.full(image.shape, np.inf, np.float32)
    for axis in axes:
        before, after = np.roll(image, 1, axis), np.roll(image, -1, axis)
        between = image.clip(np.minimum(before, after), np.maximum(before, after))
        np.minimum(peaks, np.abs(image - between), out=peaks)
    rough = blur(peaks, np.where(np.array(image.shape) > 1, 2.0, 0))
    noisy = rough > max(0.4 * at_faces(rough), _NOISY * (high - low))
    return np.where(noisy, 0, image)


def _denoised(image: np.ndarray, inside: np.ndarray, grid: Grid) -> np.ndarray:
    """Average each voxel with those neighbours that differ from it by no more than noise."""
    axes = [axis for axis in range(3) if image.shape[axis] > 2]
    bends = np.abs(ndimage.correlate1d(image, [1, -2, 1], axes[0]))
    noise = np.percentile(bends[inside], 25) / 0.78  # the quartile of noise alone, in its SD
    for _ in range(2 if noise > 0 else 0):
        change = np.zeros_like(image)
        for axis in axes:
            step = np.diff(image, axis=axis)
            flow = step / (1 + (step / np.float32(2.5 * noise)) ** 2) / 7
            change += np.diff(flow, axis=axis, prepend=np.float32(0), append=np.float32(0))
        image = image + change
    return image


def _thick_part(image: np.ndarray, grid: Grid) -> np.ndarray:
    """The brain as what is left of the head without its thin parts, with the sulci closed."""
    size = grid.voxel_size

    def grown(mask: np.ndarray, mm: float) -> np.ndarray:
        return ndimage.distance_transform_edt(~mask, size) <= mm if mask.any() else mask

    tissue = image > 0.25 * np.percentile(image[image > 0.1 * np.percentile(image, 99)], 75)
    parts = ndimage.label(~grown(~tissue, 4.5))[0]
    counts = np.bincount(parts.ravel(), minlength=2)
    counts[0] = 0
    core = (counts > 0.05 * counts.max())[parts]
    # Where GM is as dark as in a UNI image, a gyrus is only its thin blade of WM.
    bright = ndimage.binary_erosion(image > 0.75 * np.median(image[core]), border_value=1)
    blades = ndimage.binary_propagation(core & bright, mask=bright & grown(core, 25))
    return grown(core, 8) | grown(blades, 4)


def weighted_from_t1(t1: np.ndarray) -> np.ndarray:
    """A T1-weighted image from a T1 map in any unit: rates, which mix almost linearly."""
    if not (known := np.isfinite(t1) & (t1 > 0)).any():
        raise InputError("is empty. Give a T1 map.")
    return np.where(known, 1 / np.fmax(t1, 0.4 * np.median(t1[known])), 0).astype(np.float32)
