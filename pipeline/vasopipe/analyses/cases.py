"""A recovery case: a simulated study, what is measured in its results, and what is expected."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from vasopipe.simulate import StudyDescription, load_description, simulate_study
from vasopipe.study.config import overlay
from vasopipe.study.images import load_volume
from vasopipe.study.schema import parse_model

SUBJECT = "01"
# A compared value. `voxel` and `tissue` are the truth with and without partial volumes.
COLUMNS = {
    "task": "",
    "condition": "",
    "roi": "gm",
    "quantity": "",
    "method": "roi",
    "layer": 0,
    "repeat": 0,
    **dict.fromkeys(("depth", "value", "ci_low", "ci_high", "voxel", "tissue"), np.nan),
}
WHOLE_GM = "roi == 'gm' and layer == 0 and method == 'roi'"
MID_DEPTHS = "roi == 'gm' and 0.2 <= depth <= 0.8"
PROFILE_POINTS = 0.3
_RESTING_CBV = 0.055
THIN = {"shape": [48, 48, 3]}
ALMOST_STILL = {"through_plane": 0}
MID_CORTEX = "roi == 'gm' and 0.3 <= depth <= 0.7"
_TABLES = ("_desc-roi_summary.tsv", "_desc-laminar_profile.tsv")


@dataclass(frozen=True)
class Analysed:
    """The folders of a simulated study and of its results."""

    bids: Path
    out: Path

    def result(self, pattern: str) -> Path:
        """The subject's one result file whose name matches."""
        (path,) = (self.out / f"sub-{SUBJECT}").rglob(pattern)
        return path

    def truth(self, pattern: str) -> Path:
        """The one file of the truth whose name matches."""
        (path,) = (self.bids / "derivatives" / "truth").rglob(pattern)
        return path

    def image(self, pattern: str) -> np.ndarray:
        """The data of the one result image whose name matches."""
        return load_volume(self.result(f"{pattern}.nii.gz")).data

    def table(self, label: str) -> pd.DataFrame:
        """The one table `desc-<label>_stats.tsv`."""
        return pd.read_csv(self.result(f"*_desc-{label}_stats.tsv"), sep="\t")

    def reported(self) -> pd.DataFrame:
        """The rows of every summary (layer 0) and profile, with their `task` label."""
        return _read_tables(self.out / f"sub-{SUBJECT}")

    def true_values(self) -> pd.DataFrame:
        """The same for the truth, with the columns `voxel` and `tissue`."""
        rows = _read_tables(self.bids / "derivatives" / "truth")
        rows = rows.rename(columns={"value": "voxel", "tissue_value": "tissue"})
        return rows.drop(columns=["depth", "method"], errors="ignore")


def compare_tables(analysed: Analysed) -> pd.DataFrame:
    """Each row of the result tables, beside its truth where the simulator has one."""
    keys = ["task", "condition", "roi", "quantity", "layer"]
    return analysed.reported().merge(analysed.true_values(), "left", on=keys)


@dataclass(frozen=True)
class Expectation:
    """One row of the validation: the values of `quantity` that the query `where` selects.

    Errors against the `truth` are averaged over repeats, and over all else but the columns in
    `apart`. Each such mean must be within `tolerance`. With `coverage`, 90 to 98 % of the intervals
    must hold the truth as well, which needs a few hundred of them.

    `limit` explains a miss that is known and not mended. The row is a discrepancy while its worst
    error lies between zero and the `pinned` one, and fails otherwise.
    """

    what: str
    quantity: str
    tolerance: float
    where: str = WHOLE_GM
    truth: Literal["voxel", "tissue"] = "voxel"
    unit: str = "points"
    apart: tuple[str, ...] = ("task", "condition", "roi", "method", "layer")
    coverage: bool = False
    limit: str = ""
    pinned: float = 0.0


@dataclass(frozen=True)
class Case:
    """A study of one subject, analysed `repeats` times with successive seeds.

    `about` is a sentence or two for the page. `measure` returns rows with any of `COLUMNS`.
    It and `simulate` are sent to other processes, so they must be module-level functions.
    """

    name: str
    about: str
    study: StudyDescription
    expectations: tuple[Expectation, ...]
    repeats: int = 1
    measure: Callable[[Analysed], pd.DataFrame] = compare_tables
    simulate: Callable[[StudyDescription, Path], Path] = simulate_study


def example(name: str, **changes: Any) -> StudyDescription:
    """A shipped description with some keys changed, and its images left uncompressed."""
    keys = load_description(name).model_dump(exclude_unset=True) | {"compressed": False}
    return parse_model(StudyDescription, overlay(keys, changes), name)


def _read_tables(folder: Path) -> pd.DataFrame:
    tables = [
        pd.read_csv(path, sep="\t", dtype={"condition": str, "roi": str}).assign(
            task=path.name.removesuffix(ending).partition("task-")[2]
        )
        for ending in _TABLES
        for path in sorted(folder.rglob(f"*{ending}"))
    ]
    rows = pd.concat(tables, ignore_index=True)
    return rows.assign(layer=rows.reindex(columns=["layer"])["layer"].fillna(0).astype(int))


def profile_expectations(points: float) -> tuple[Expectation, ...]:
    """All four profiles within `points` of signal change, and what that is of resting CBV."""
    tolerances = dict.fromkeys(("vaso_pct", "bold_pct", "dcbv_ml100ml"), points)
    tolerances["dcbv_pct"] = round(points / _RESTING_CBV, 1)
    return tuple(
        Expectation(f"{name}, depth 0.2 to 0.8", name, tolerance, MID_DEPTHS, truth)
        for name, tolerance in tolerances.items()
        for truth in ("voxel", "tissue")
    )


def one_task(name: str, position: int) -> StudyDescription:
    """One task of an example, with one run of each level, on the grid that the truth is for."""
    task = example(name).tasks[position].model_dump(exclude_unset=True)
    return example(name, tasks=[overlay(task, {"runs": 1, "companion": {"grid": None}})])


def roi_and_layers(
    what: str, quantity: str, tolerance: float, unit: str = "points"
) -> tuple[Expectation, ...]:
    return tuple(
        Expectation(f"{what}, {place}", quantity, tolerance, where, unit=unit)
        for place, where in (("whole GM", WHOLE_GM), ("depth 0.2 to 0.8", MID_DEPTHS))
    )


def with_truth(rows: pd.DataFrame, quantity: str, truth: pd.Series) -> pd.DataFrame:
    """The rows of one quantity, with a truth that is indexed by layer."""
    own = rows[rows.quantity == quantity]
    return own.assign(voxel=own.layer.map(truth))
