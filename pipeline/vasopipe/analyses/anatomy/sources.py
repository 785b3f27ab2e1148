"""Which of a session's anatomical files are used, and what `inspect` says of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from vasopipe.analyses.anatomy.settings import Anatomy
from vasopipe.errors import InputError
from vasopipe.study.discovery import MANUAL, Session
from vasopipe.study.images import open_series
from vasopipe.study.inversions import GivenTimes, Inversions, open_inversions
from vasopipe.study.mp2rage import read_sequence
from vasopipe.study.names import Entities
from vasopipe.study.run import ImageFile
from vasopipe.study.structurals import Structural

_BEST_FIRST = ("surfaces", "IRT1", "MP2RAGE", "T1map", "T1w", "functional")
_HEAD_MM = 100.0
RIM_ENDING = "desc-rim_dseg.nii.gz"


@dataclass(frozen=True)
class Sources:
    """What a session's T1 and its automatic rim come from.

    IRT1 images and a T1 map of the session that is no whole head are taken to share the runs'
    distortion, and stand here by name. So does the runs' own contrast.
    """

    t1: Structural | Literal["IRT1", "T1map"] | None
    rim: Structural | Literal["IRT1", "T1map", "functional"] | None

    def paths(self, session: Session) -> set[Path]:
        named = {"IRT1": session.inversions, "T1map": [session.t1_map]}
        used = (
            each.files if isinstance(each, Structural) else named.get(each or "", ())
            for each in (self.t1, self.rim)
        )
        return {file.image.path for files in used for file in files if file}


def choose_sources(session: Session, settings: Anatomy) -> Sources:
    """The best that the settings allow. Of one kind, the session's own comes first."""
    ranked = sorted(session.structurals, key=lambda each: each.session != session.entities)
    found: dict[str, Any] = {each.kind: each for each in reversed(ranked)}
    found["surfaces"] = found.get("surfaces") or found.get("labels")
    found |= {"IRT1": session.inversions and "IRT1", "functional": "functional"}
    if session.t1_map and (session.rim or not _is_head(session.t1_map)):
        found["T1map"] = "T1map"
    allowed = {
        kind: found[kind]
        for kind in _BEST_FIRST
        if found.get(kind) and settings.source in ("auto", kind)
    }
    rim = next(iter(allowed.values()), None)
    if "MP2RAGE" in allowed:
        try:
            read_sequence(allowed["MP2RAGE"])
        except InputError:
            del allowed["MP2RAGE"]
    t1 = next((allowed[kind] for kind in ("IRT1", "MP2RAGE", "T1map") if kind in allowed), None)
    return Sources(t1, None if session.rim else rim)


def _is_head(file: ImageFile) -> bool:
    try:
        series = open_series(file.image.path)
    except InputError:
        return False
    return np.median(series.shape * np.linalg.norm(series.affine[:3, :3], axis=0)) > _HEAD_MM


def drawn_rim_path(session: Entities) -> str:
    """Where in the study a session's drawn or corrected rim belongs."""
    return f"{MANUAL}/{session.output('anat', RIM_ENDING)}"


def open_session_inversions(files: Sequence[ImageFile], settings: Anatomy) -> Inversions:
    """A session's IRT1 images, with the config's times where it has any."""
    period = [settings.repetition_time] if settings.repetition_time else None
    inversions = open_inversions(
        files,
        GivenTimes("anatomy.inversion_times", settings.inversion_times),
        GivenTimes("anatomy.repetition_time", period),
    )
    count = len(set(inversions.inversion_times))
    if count < (3 if settings.inversion_efficiency else 4):
        raise InputError(
            f"{files[0].image.path}: the session has {count} different inversion times. A T1 fit "
            "needs 4, or 3 with anatomy.inversion_efficiency. To do without, set anatomy.source."
        )
    return inversions


def describe_source(session: Session, settings: Anatomy) -> str:
    """What T1 comes from, in words. Raises an `InputError` if that cannot be used."""
    source = choose_sources(session, settings).t1
    if isinstance(source, Structural):
        return f"from {source}"
    if source is None:
        if session.inversions or session.t1_map:
            raise InputError(f"anatomy.source is {settings.source}, so its files are not used")
        for each in (each for each in session.structurals if each.kind == "MP2RAGE"):
            read_sequence(each)
        raise InputError("needs anat/*_inv-N_IRT1 images, an MP2RAGE with its timing, or a T1map")
    if source == "T1map" and session.t1_map:
        return f"from {open_series(session.t1_map.image.path).path.name}"
    found = open_session_inversions(session.inversions, settings)
    times = ", ".join(f"{time:g}" for time in sorted(set(found.inversion_times)))
    period = f"{found.repetition_times[0]:g} s" if found.repetition_times else "unknown"
    return f"from {len(found.inversion_times)} images at TI {times} s; TR {period}"


def passed_over(sessions: Sequence[Session], settings: Anatomy) -> dict[Path, str]:
    """The anatomical images that are not the source, and why."""
    used = {path for each in sessions for path in choose_sources(each, settings).paths(each)}
    groups = (
        files
        for x in sessions
        for files in (x.inversions, [x.t1_map], *(y.files for y in x.structurals))
    )
    why = "a drawn rim, a better source or anatomy.source takes its place"
    return {f.image.path: why for files in groups for f in files if f and f.image.path not in used}
