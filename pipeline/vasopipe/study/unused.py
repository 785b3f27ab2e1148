"""The images of a subject that no analysis reads, and why."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from vasopipe.study.config import StudyConfig
from vasopipe.study.discovery import MANUAL, Session
from vasopipe.study.names import Name, natural_key

_BY_SUFFIX = {
    "sbref": "a single-band reference; motion correction makes its own",
    "noRF": "a noise scan",
    "phase": "a phase image",
    "m0scan": "ASL changes are relative to rest, and need no M0",
}
_BY_FOLDER = {
    "anat": "of anatomical images, only IRT1, a complete MP2RAGE, T1map and T1w are read",
    "fmap": "distortion is not corrected",
}
_RUNS = ("func", "perf")


def unused_images(
    bids_dir: Path,
    subject: str,
    sessions: Sequence[Session],
    config: StudyConfig,
    passed_over: Mapping[Path, str],
) -> dict[Path, str]:
    """Told from names and the config. A run that proves unreadable is not among them.

    `passed_over` gives the reasons for which analyses leave out images of a kind that they read.
    """
    used: dict[Path, str | None] = {}
    for session in sessions:
        for run in session.runs:
            why = "excluded by the config" if config.for_run(run.entities).exclude else None
            used |= {file.image.path: why for file in run.images}
        anatomy = (
            *session.inversions,
            session.t1_map,
            *(f for x in session.structurals for f in x.files),
        )
        used |= {file.image.path: passed_over.get(file.image.path) for file in anatomy if file}
        drawn = (session.rim, session.weights, *session.rois.values())
        used |= {file.path: None for file in drawn if file}
    root, said = bids_dir.absolute(), [x for s in sessions for x in (*s.problems, *s.warnings)]
    reasons = {
        name.path: used[name.path] if name.path in used else _reason(name, root, said)
        for top in (root, root / MANUAL)
        for folder, _, files in os.walk(top / f"sub-{subject}", followlinks=True)
        for file in files
        if (name := Name.parse(Path(folder, file))).is_image and not file.startswith((".", "~"))
    }
    return {path: why for path in sorted(reasons, key=natural_key) if (why := reasons[path])}


def _reason(name: Name, root: Path, said: Sequence[str]) -> str:
    folder, part = name.path.parent.name, name.entities.get("part")
    if part not in (None, "mag"):
        return f"only magnitudes are read, and this is part-{part}"
    if message := next((text for text in said if name.path.name in text), None):
        return message.partition(f"{name.path.name}: ")[2] or message
    if name.path.is_relative_to(root / MANUAL):
        return "it belongs to no session with runs, or the config names another file"
    if name.suffix == "IRT1":
        return "its session has no runs"
    other = "its run has an error" if folder in _RUNS else f"nothing in {folder}/ is read"
    return _BY_SUFFIX.get(name.suffix) or _BY_FOLDER.get(folder, other)


def by_reason(unused: dict[Path, str]) -> dict[str, list[str]]:
    """The files' names, gathered under each reason."""
    gathered: dict[str, list[str]] = {}
    for path, why in unused.items():
        gathered.setdefault(why, []).append(path.name)
    return gathered
