"""Finding what FreeSurfer, FastSurfer, sMRIPrep and the like have made of a subject's anatomy."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from vasopipe.errors import InputError
from vasopipe.study.files import FileRef, require_file
from vasopipe.study.images import Series
from vasopipe.study.names import Entities, natural_key
from vasopipe.study.run import ImageFile
from vasopipe.study.structurals import Structural, header_of

_PLACES = (
    "derivatives/*",
    "derivatives/*/freesurfer",
    "derivatives/*/sourcedata/freesurfer",
    "sourcedata/freesurfer",
    "sourcedata/fastsurfer",
)
_SURFACE_NAMES = {"white": ("white", "smoothwm"), "pial": ("pial", "pial.T1")}
_SURFACE_FORMS = (("surf/{}h.{}", "lr"), ("anat/*hemi-{}_*{}.surf.gii", "LR"))
_LABEL_NAMES = (
    "mri/ribbon.mgz",
    "mri/aseg.mgz",
    "mri/aparc*+aseg*.mgz",
    "anat/*desc-aseg_dseg.nii*",
)
_STUB_BYTES = 256  # a link that was copied as text holds only a path; any surface is longer
_SAME_CORNER_MM = 0.1


def from_derivatives(bids_dir: Path, subject: Entities) -> Iterator[Structural]:
    """The surfaces and labels of a subject, wherever these programs usually leave them."""
    for folder in _subject_folders(bids_dir, subject):
        label = re.search(r"ses-([^_./]+)", folder.relative_to(bids_dir).as_posix())
        session = Entities.of(dict(subject.pairs) | {"ses": label and label[1]})
        yield from from_folder(folder, session)


def from_folder(folder: Path, session: Entities) -> Iterator[Structural]:
    """The surfaces and labels in one subject's folder of results.

    A set with a file that is missing or has no content is given too, so that reading it says so.
    """
    for form, sides in _SURFACE_FORMS:
        if surfaces := _surfaces(folder, form, sides, session):
            yield surfaces
    if paths := _native(folder, _LABEL_NAMES):
        path, notes = _first_usable(paths)
        yield Structural("labels", (_file(path, "labels"),), session, notes)


def with_brain_mask(source: Structural, bids_dir: Path) -> Structural:
    """An image with the first `desc-brain_mask` of the study that has its field of view."""
    image = header_of(source.path)
    if image is None:
        return source
    folders = [source.path.parents[1], *_subject_folders(bids_dir, source.session.only("sub"))]
    for folder in folders:
        if "manual" in folder.relative_to(bids_dir).parts:  # masks there are ROIs
            continue
        for path in _native(folder, ["anat/*desc-brain_mask.nii*"]):
            mask = header_of(path)
            if mask and np.allclose(_corners(mask), _corners(image), atol=_SAME_CORNER_MM):
                return source.with_mask(_file(path, "mask"))
    return source


def fault_of(path: Path) -> str | None:
    """Why a file has no content to read, if it has none."""
    try:
        require_file(path)
    except InputError as error:
        return str(error)
    if path.parent.name == "surf" and path.stat().st_size < _STUB_BYTES:
        return f"{path}: is too short for a surface, like a link that was copied as text."
    return None


def _subject_folders(bids_dir: Path, subject: Entities) -> list[Path]:
    ends = (f"{subject}", f"{subject}/ses-*", f"{subject}_*", f"ses-*/{subject}")
    patterns = (f"{place}/{end}" for place in _PLACES for end in ends)
    folders = {each for pattern in patterns for each in bids_dir.glob(pattern) if each.is_dir()}
    return sorted(folders, key=natural_key)


def _surfaces(folder: Path, form: str, sides: str, session: Entities) -> Structural | None:
    files = []
    notes: list[str] = []
    is_present = False
    for (role, names), side in itertools.product(_SURFACE_NAMES.items(), sides):
        patterns = [form.format(side, name) for name in names]
        paths = _native(folder, patterns)
        is_present |= bool(paths)
        path, skipped = _first_usable(paths or [folder / patterns[0]])
        files.append(_file(path, role))
        notes += skipped
    if not is_present:
        return None
    if not fault_of(orig := folder / "mri/orig.mgz"):
        files.append(_file(orig, "orig"))
    return Structural("surfaces", tuple(files), session, tuple(notes))


def _native(folder: Path, patterns: Sequence[str]) -> list[Path]:
    """The files that fit and are in no template's space, links without content included."""
    found = []
    for pattern in patterns:
        place, _, name = pattern.rpartition("/")
        found += [path for path in sorted((folder / place).glob("*")) if path.match(name)]
    return [path for path in found if "space-" not in path.name]


def _first_usable(paths: Sequence[Path]) -> tuple[Path, tuple[str, ...]]:
    """The first that has content, with a note on each before it; else the very first."""
    faults: list[str] = []
    for path in paths:
        if not (fault := fault_of(path)):
            return path, tuple(f"{each} {path.name} is used in its place." for each in faults)
        faults.append(fault)
    return paths[0], ()


def _corners(image: Series) -> np.ndarray:
    """The (8, 3) world coordinates of a field of view's corners, each column sorted.

    They do not depend on the order or direction in which the axes are stored.
    """
    voxels = np.array(list(itertools.product(*((-0.5, n - 0.5) for n in image.shape))))
    return np.sort(apply_affine(image.affine, voxels), axis=0)


def _file(path: Path, role: str) -> ImageFile:
    return ImageFile(FileRef.to(path), (), role)
