"""Telling by their voxels what anatomical images are, where their names do not say."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vasopipe.errors import InputError
from vasopipe.study.freesurfer import load_anatomical

_CEREBRAL_WM = (2, 41, 5001, 5002)  # FreeSurfer's labels, the last two in wmparc
_LEAST_WM = 0.05  # of the labelled voxels; it is a third in aseg, and a tenth in wmparc
# The share of voxels that equal their neighbour: over 0.8 in label images, and at most 0.6 in
# scans, even those of 5 bits.
_FLAT = 0.75
_FEWEST_GREYS = 32
_HEAD = 0.2  # of bright tissue
_MID_GREY = (0.3, 0.7)  # of the range; noise in a UNI image is centred on its middle
_ALIKE = 0.9  # repeats of one scan correlate better than this within the head
_NAME_THEM = "Put UNI, INV1, INV2 or T1w into their names."


def roles_by_content(paths: Sequence[Path], uni: Path | None = None) -> list[str]:
    """For each image one of labels, T1w, UNI, INV1 and INV2.

    Images that share a grid with each other, or with a known `uni`, may be of one MP2RAGE.
    """
    images = {path: np.nan_to_num(load_anatomical(path).data) for path in paths}
    roles = {path: "labels" for path, image in images.items() if _is_labels(path, image)}
    scans = {path: image for path, image in images.items() if path not in roles}
    if uni and scans:
        scans[uni] = np.nan_to_num(load_anatomical(uni).data)
    if len(scans) > 1 and len({image.shape for image in scans.values()}) == 1:
        roles |= _mp2rage_roles(scans, uni)
    return [roles.get(path, "T1w") for path in paths]


def _is_labels(path: Path, image: np.ndarray) -> bool:
    axis = int(np.argmax(image.shape))
    image = image[tuple(slice(None, None, 1 if each == axis else 2) for each in range(3))]
    labelled = image != 0
    values = image[labelled]
    if not values.size or np.ptp(image) == 0 or (values != np.rint(values)).any():
        return False
    if (image == np.roll(image, 1, axis))[labelled].mean() < _FLAT:
        return False
    # A scan that was upsampled by repeating voxels is flat too, but uses most values in its range.
    count = len(np.unique(values))
    is_sparse = count < values.max() / 2
    if is_sparse and np.isin(values, _CEREBRAL_WM).mean() >= _LEAST_WM:
        return True
    if count >= _FEWEST_GREYS:
        return False
    raise InputError(
        f"{path}: looks like a mask or a label image, but lacks FreeSurfer's labels for WM (2 and "
        "41). Give a T1-weighted image, ribbon.mgz or an aseg. If it is T1-weighted, name it *_T1w."
    )


def _mp2rage_roles(scans: dict[Path, np.ndarray], uni: Path | None) -> dict[Path, str]:
    """Nothing for repeats of one contrast."""
    uni = uni or next((path for path, image in scans.items() if _has_grey_air(image)), None)
    others = {path: image for path, image in scans.items() if path != uni}
    if any(map(_has_grey_air, others.values())):
        return {}
    total = sum(image / np.percentile(image, 98) for image in others.values())
    head = total > _HEAD * np.percentile(total, 98)
    first, *rest = (image[head] for image in others.values())

    if uni and not rest:
        # WM is brighter than CSF in UNI and INV2, and darker in INV1.
        agrees = np.corrcoef(scans[uni][head], first)[0, 1] > 0
        return {uni: "UNI", next(iter(others)): "INV2" if agrees else "INV1"}
    if not uni and all(np.corrcoef(first, other)[0, 1] > _ALIKE for other in rest):
        return {}
    if len(others) != 2:
        raise InputError(
            f"{next(iter(others))}: cannot be told from the other images. {_NAME_THEM}"
        )
    # The first inversion nulls some tissue, so it varies more in proportion to its mean.
    second_inversion, first_inversion = sorted(
        others, key=lambda path: others[path][head].std() / others[path][head].mean()
    )
    return {first_inversion: "INV1", second_inversion: "INV2"} | ({uni: "UNI"} if uni else {})


def _has_grey_air(image: np.ndarray) -> bool:
    """Whether the image's faces, which are mostly air, are mid-grey and not black."""
    axes = [axis for axis in range(3) if image.shape[axis] > 8]
    faces = [image.take([2, -3], axis).ravel() for axis in axes]
    low, high = np.percentile(image[::2, ::2, ::2], [0.5, 99.5])
    level = np.median(np.concatenate(faces)) if faces else low
    return bool(_MID_GREY[0] * (high - low) < level - low < _MID_GREY[1] * (high - low))
