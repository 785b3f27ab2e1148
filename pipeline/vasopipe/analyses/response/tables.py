"""The long-form result tables, to which any analysis can add rows."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from vasopipe.engine.context import Context, SharedTable
from vasopipe.report.page import table
from vasopipe.report.profiles import profile_picture
from vasopipe.steps.estimate import Bounded, Estimate
from vasopipe.steps.regions import Region
from vasopipe.study.names import Entities, label_for

_VALUE = ["value", "ci_low", "ci_high", "n_voxels"]
PROFILE_COLUMNS = ["condition", "roi", "quantity", "layer", "depth", *_VALUE]
SUMMARY_COLUMNS = ["condition", "roi", "quantity", "method", *_VALUE]
UNITS = "The ending of the quantity: pct is percent, ml100ml is ml of blood in 100 ml."
_MEANINGS = {
    "value": "The change at the plateau of a sustained stimulus, with the runs combined.",
    "ci_low": "Lower end of the 95 % confidence interval.",
    "ci_high": "Upper end of the 95 % confidence interval; inf if the data set no bound.",
    "n_voxels": "The functional voxels that contribute.",
    "layer": "Counted from 1 at WM.",
    "depth": "The middle of the layer: 0 at WM, 1 at CSF.",
    "method": "roi: from the region's mean time course, unless the name says otherwise.",
}


def region_rows(
    condition: str,
    quantity: str,
    regions: Sequence[Region],
    estimate: Estimate | Bounded,
    n_voxels: np.ndarray,
    method: str = "roi",
) -> pd.DataFrame:
    """One row a region, with the columns of both tables."""
    low, high = estimate.interval()
    rows = pd.DataFrame([vars(region) for region in regions])
    return rows.assign(
        condition=condition,
        quantity=quantity,
        method=method,
        value=estimate.value,
        ci_low=low,
        ci_high=high,
        n_voxels=n_voxels,
    )


def add_rows(context: Context, entities: Entities, rows: pd.DataFrame) -> None:
    """Add rows to a task's tables: those of layer 0 to the summary, the others to the profile."""
    for ending, columns, own, description in (
        ("roi_summary", SUMMARY_COLUMNS, rows[rows.layer == 0], "Values for each ROI."),
        ("laminar_profile", PROFILE_COLUMNS, rows[rows.layer > 0], "Unthresholded profiles."),
    ):
        if len(own):
            meanings = {
                name: {"Description": _MEANINGS[name]} for name in columns if name in _MEANINGS
            }
            sidecar = {"Description": description, "Units": UNITS, **meanings}
            name = entities.output("func", f"desc-{ending}.tsv")
            context.record.tables.append(SharedTable(name, sidecar, own[columns]))


def show_rows(
    context: Context,
    section: str,
    entities: Entities,
    rows: pd.DataFrame,
    label: str,
    subject: str,
    quantities: Sequence[str] | None = None,
) -> None:
    """Show each ROI's profiles, in figures named `desc-<label>profile`, and the ROI values."""
    for roi, own in rows[rows.layer > 0].groupby("roi", sort=False):
        name = f"{entities}_label-{label_for(str(roi))}_desc-{label}profile"
        caption = f"{entities}, ROI {roi}: {subject} by depth, with 95 % intervals."
        context.show(section, partial(profile_picture, name, own, caption, quantities))
    summary = rows[rows.layer == 0].sort_values("roi", kind="stable")[SUMMARY_COLUMNS]
    caption = f"{entities}: {subject} in each ROI, with 95 % intervals"
    context.show(section, table(summary, caption, folded=len(summary) > 16))
