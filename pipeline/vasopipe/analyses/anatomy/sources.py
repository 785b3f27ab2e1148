"""Which of a session's anatomical files are used, and what `inspect` says of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from vasopipe.analyses.anatomy.settings import Anatomy
from vasopipe.errors import InputError
from vasopipe.study.discovery import MANUAL, Session
from vasopipe.study.images import open_series
from vasopipe.study.inversions import GivenTimes, Inversions, open_inversions
from vasopipe.study.names import Entities
from vasopipe.study.run import ImageFile

RIM_ENDING = "desc-rim_dseg.nii.gz"


def anatomy_source(session: Session, settings: Anatomy) -> Literal["IRT1", "T1map"] | None:
    """The kind of file that T1 comes from, if there is one that the settings allow."""
    if session.inversions and settings.source in ("auto", "IRT1"):
        return "IRT1"
    return "T1map" if session.t1_map and settings.source in ("auto", "T1map") else None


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
    source = anatomy_source(session, settings)
    if source is None:
        if session.inversions or session.t1_map:
            raise InputError(f"anatomy.source is {settings.source}, so its files are not used")
        raise InputError("needs anat/*_inv-N_IRT1 images, or a T1map")
    if source == "T1map" and session.t1_map:
        return f"from {open_series(session.t1_map.image.path).path.name}"
    found = open_session_inversions(session.inversions, settings)
    times = ", ".join(f"{time:g}" for time in sorted(set(found.inversion_times)))
    period = f"{found.repetition_times[0]:g} s" if found.repetition_times else "unknown"
    return f"from {len(found.inversion_times)} images at TI {times} s; TR {period}"


def passed_over(sessions: Sequence[Session], settings: Anatomy) -> dict[Path, str]:
    """The T1 images that are not the source, and why."""
    reasons: dict[Path, str] = {}
    for session in sessions:
        source = anatomy_source(session, settings)
        for kind, files in (("IRT1", session.inversions), ("T1map", [session.t1_map])):
            why = f"T1 comes from {source or 'no image'} (anatomy.source)"
            reasons |= {file.image.path: why for file in files if file and kind != source}
    return reasons
