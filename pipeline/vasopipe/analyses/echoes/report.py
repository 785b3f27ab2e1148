"""The picture of the VASO change against echo time."""

import pandas as pd

from vasopipe.report.page import COLOURS, Picture, literal, new_figure, picture

_MAX_PANELS = 4


def echo_picture(name: str, rows: pd.DataFrame, caption: str) -> Picture:
    """One panel an ROI. Rows at an `echo_time` of 0 are extrapolated, and others divided."""
    rois = rows.roi.unique()[:_MAX_PANELS]
    figure, axes = new_figure(1, len(rois), size=(3.4 if len(rois) > 1 else 5.0, 3.0))
    for axis, roi in zip(axes.flat, rois, strict=True):
        conditions = rows[rows.roi == roi].groupby("condition", sort=False)
        for (condition, own), colour in zip(conditions, COLOURS, strict=False):
            for part, style, label in (
                (own[own.echo_time > 0], "o-", literal(str(condition))),
                (own[own.echo_time == 0], "D", None),
            ):
                half = (part.ci_high - part.ci_low) / 2
                axis.errorbar(
                    1000 * part.echo_time, part.value, half, fmt=style, color=colour, label=label
                )
        axis.axhline(0, color="0.6", linewidth=0.8)
        axis.set(title=literal(roi), xlabel="Echo time (ms)", ylabel="VASO change (%)")
    handles = axes[0, 0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside upper center", ncols=4, frameon=False)
    return picture(name, figure, caption)
