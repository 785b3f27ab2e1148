"""Finding the anatomy from which a rim can be made: surfaces, labels, MP2RAGE, T1 maps and T1w."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from vasopipe.study.files import FileRef
from vasopipe.study.names import Entities, Name, natural_key
from vasopipe.study.run import ImageFile

KINDS = ("surfaces", "labels", "MP2RAGE", "T1map", "T1w")  # best first
_PLACES = ("derivatives/*", "derivatives/*/sourcedata/freesurfer")


@dataclass(frozen=True)
class Structural:
    """One source of anatomy, of one of the `KINDS`. Each file's `role` says what it is."""

    kind: str
    files: tuple[ImageFile, ...]
    session: Entities

    def file(self, role: str) -> ImageFile | None:
        return next((each for each in self.files if each.role == role), None)

    @property
    def path(self) -> Path:
        return self.files[0].image.path

    def atlas(self, name: str) -> Path | None:
        """A parcellation, such as `aparc+aseg`, among the results that this source is part of."""
        patterns = (f"mri/{name}.mgz", f"anat/*desc-{name.replace('+', '')}_dseg.nii*")
        folders = [self.path.parents[1]] if self.kind in KINDS[:2] else []
        paths = (path for x in folders for each in patterns for path in sorted(x.glob(each)))
        return next((path for path in paths if "space-" not in path.name), None)

    def __str__(self) -> str:
        return (
            f"{self.path.parent.parent.name}'s {self.kind}"
            if self.kind == "surfaces"
            else self.path.name
        )


def role_of(name: Name) -> str | None:
    """What an anatomical image is, by the names that published studies use."""
    words = re.split(r"[_.-]", name.path.name.lower())
    if not name.is_image or name.entities.get("part") not in (None, "mag") or "phase" in words:
        return None
    if name.suffix == "T1map":
        return "T1map"
    if {"uni", "unit1"} & set(words):
        return "UNI"
    inversion = re.search(r"inv-?0?([12])(?![0-9])", name.path.name.lower())
    if inversion and name.suffix != "IRT1":
        return f"INV{inversion[1]}"
    return "T1w" if name.suffix == "T1w" else None


def from_images(files: Sequence[ImageFile], session: Entities) -> Iterator[Structural]:
    """The sources among a session's anatomical images. Of repeats, the first is taken."""
    first = {file.role: file for file in reversed(files)}
    if "UNI" in first or {"INV1", "INV2"} <= first.keys():
        yield Structural(
            "MP2RAGE", tuple(first[x] for x in ("UNI", "INV1", "INV2") if x in first), session
        )
    yield from (Structural(x, (first[x],), session) for x in ("T1map", "T1w") if x in first)


def from_derivatives(bids_dir: Path, subject: Entities) -> Iterator[Structural]:
    """What FreeSurfer, FastSurfer and sMRIPrep have made of a subject."""
    ends = (f"{subject}", f"{subject}/ses-*", f"{subject}_*")
    folders = (
        each for place in _PLACES for end in ends for each in bids_dir.glob(f"{place}/{end}")
    )
    for folder in sorted(folders, key=natural_key):
        label = re.search(r"ses-([^_.]+)", folder.name)
        yield from from_folder(
            folder, Entities.of(dict(subject.pairs) | {"ses": label and label[1]})
        )


def from_folder(folder: Path, session: Entities) -> Iterator[Structural]:
    """The surfaces and labels in one subject's folder of results."""

    def find(role: str, *patterns: str) -> list[ImageFile]:
        paths = (path for pattern in patterns for path in sorted(folder.glob(pattern)))
        native = (path for path in paths if "space-" not in path.name and path.exists())
        return [ImageFile(FileRef.to(path), (), role) for path in native][:1]

    names = {"white": ("white", "smoothwm"), "pial": ("pial", "pial.T1")}
    for form, sides in (("surf/{}h.{}", "lr"), ("anat/*hemi-{}_*{}.surf.gii", "LR")):
        wanted = (
            (role, [form.format(side, x) for x in names[role]]) for role in names for side in sides
        )
        meshes = [file for role, patterns in wanted for file in find(role, *patterns)]
        if len(meshes) == 4:
            yield Structural("surfaces", (*meshes, *find("orig", "mri/orig.mgz")), session)
    if labels := find("labels", "mri/ribbon.mgz", "mri/aseg.mgz", "anat/*desc-aseg_dseg.nii*"):
        yield Structural("labels", tuple(labels), session)
