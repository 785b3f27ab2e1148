"""Transforms as ITK-SNAP and ANTs keep them.

Like ours, they take a point of the fixed image to its place in the moving one, but in LPS.
"""

import gzip
import re
from pathlib import Path

import nibabel as nib
import numpy as np

from vasopipe.errors import InputError
from vasopipe.study.files import atomic_path
from vasopipe.study.text import read_text

_LPS = np.diag([-1.0, -1, 1, 1])


def format_affine(matrix: np.ndarray) -> str:
    """An ITK text file of a 4×4 world matrix."""
    matrix = _LPS @ matrix @ _LPS
    numbers = " ".join(f"{x:.10g}" for x in (*matrix[:3, :3].ravel(), *matrix[:3, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    )


def read_affine(path: Path) -> np.ndarray:
    """A world matrix from either of ITK-SNAP's formats: ITK's text, or Convert3D's 4×4."""
    text, matrix = read_text(path), np.eye(4)
    try:
        if lines := dict(re.findall(r"^(\w*Parameters):(.*)", text, re.MULTILINE)):
            numbers, centre = (
                np.array(lines[f"{x}Parameters"].split(), float) for x in ("", "Fixed")
            )
            matrix[:3, :3] = numbers[:-3].reshape(3, 3)
            matrix[:3, 3] = numbers[-3:] + centre - matrix[:3, :3] @ centre
            matrix = _LPS @ matrix @ _LPS
        else:
            matrix = np.array(text.split(), float).reshape(4, 4)
    except (KeyError, ValueError):
        matrix = np.zeros((4, 4))
    if not (np.isfinite(matrix).all() and 0.7 < np.linalg.det(matrix) < 1.4):
        raise InputError(
            f"{path}: holds no rigid transform. Save one from ITK-SNAP as an ITK transform file, "
            "with the functional image as the main one."
        )
    left, _, right = np.linalg.svd(matrix[:3, :3])
    matrix[:3, :3] = left @ right
    return matrix


def save_warp(path: Path, displacement: np.ndarray, affine: np.ndarray) -> Path:
    """An (x, y, z, 3) field of world displacements."""
    image = nib.Nifti1Image((displacement @ _LPS[:3, :3])[:, :, :, None].astype(np.float32), affine)
    image.header.set_intent("vector")
    image.header.set_xyzt_units("mm")
    image.set_qform(affine, 1)
    with atomic_path(path) as hidden:
        hidden.write_bytes(gzip.compress(image.to_bytes(), 1, mtime=0))
    return path
