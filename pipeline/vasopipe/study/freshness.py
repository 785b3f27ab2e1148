"""Whether results are up to date, told from names, sizes and dates without opening an image.

A finished analysis leaves a receipt: its exit status and a digest of what went in and came out.
"""

import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vasopipe.digest import code_version
from vasopipe.errors import InputError
from vasopipe.study.config import StudyConfig
from vasopipe.study.derivatives import STATE, published
from vasopipe.study.files import FileRef, write_json
from vasopipe.study.patterns import match_pattern
from vasopipe.study.physio import find_physio
from vasopipe.study.pointed import find_inputs
from vasopipe.study.unused import unused_images


def subject_settings(config: StudyConfig, subject: str) -> dict[str, Any]:
    """The effective config, less what concerns only the group or other subjects."""
    settings = config.effective()
    settings.pop("group", None)
    rules = [rule for rule in settings["runs"] if rule["match"].get("sub", subject) == subject]
    return settings | {"runs": rules}


def subject_inputs(bids_dir: Path, subject: str, config: StudyConfig) -> str:
    """A digest of all that a subject's results depend on."""
    try:
        sessions = find_inputs(bids_dir.resolve(), subject, config)
        physio = [find_physio(run) for each in sessions for run in each.runs]
        found: object = (
            sessions,
            physio,
            [
                FileRef.to(path)
                for each in sessions
                for pattern in config.patterns()
                for _, path in match_pattern(bids_dir.resolve(), pattern, each.entities)
            ],
            unused_images(bids_dir.resolve(), subject, sessions, config, {}),
        )
    except (InputError, OSError) as error:
        found = error
    return _digest(code_version(), found, subject_settings(config, subject))


def group_inputs(out_dir: Path, subjects: Sequence[str], config: StudyConfig) -> str:
    """A digest of all that the group's results depend on."""
    owners = [f"sub-{subject}" for subject in subjects]
    results = [(owner, has_failed(out_dir, owner), published(out_dir, owner)) for owner in owners]
    described = (out_dir / "dataset_description.json").exists()
    return _digest(code_version(), results, described, config.effective())


def write_receipt(out_dir: Path, owner: str, inputs: str, status: int) -> None:
    """Record how an analysis ended. `inputs` is the digest taken before it began."""
    write_json(_path(out_dir, owner), _receipt(out_dir, owner, inputs, status))


def is_current(out_dir: Path, owner: str, inputs: str) -> bool:
    """Whether an analysis of these inputs succeeded, and its results are as it left them."""
    return _read(out_dir, owner) == _receipt(out_dir, owner, inputs, 0)


def has_failed(out_dir: Path, owner: str) -> bool:
    """Whether the last analysis ended with errors."""
    return bool(_read(out_dir, owner).get("status"))


def _receipt(out_dir: Path, owner: str, inputs: str, status: int) -> dict[str, Any]:
    return {"status": status, "inputs": inputs, "results": _digest(published(out_dir, owner))}


def _read(out_dir: Path, owner: str) -> dict[str, Any]:
    try:
        return json.loads(_path(out_dir, owner).read_bytes())
    except (OSError, ValueError):
        return {}


def _path(out_dir: Path, owner: str) -> Path:
    return out_dir / STATE / "receipts" / f"{owner}.json"


def _digest(*values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()
