"""The picture of BOLD responses against diffusion weighting and echo time."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from vasopipe.report.page import COLOURS, Picture, literal, new_figure, picture


def against_level_picture(name: str, rows: pd.DataFrame, caption: str) -> Picture:
    """One panel for each of `b_value` and `echo_time` (s) that varies among the ROIs' rows."""
    rows = rows.assign(te=1000 * rows.echo_time)
    panels = [
        panel
        for panel in (
            ("b_value", "b-value (s/mm²)", "te", "TE {:g} ms"),
            ("te", "Echo time (ms)", "b_value", "b = {:g}"),
        )
        if rows[panel[0]].nunique() > 1
    ]
    figure, axes = new_figure(1, len(panels), size=(5.0, 3.3))
    for axis, (x, label, fixed, template) in zip(axes.flat, panels, strict=True):
        groups = rows.groupby(["condition", "roi", fixed], sort=False, dropna=False)
        lines = [(key, own.sort_values(x)) for key, own in groups if len(own) > 1]
        for ((condition, roi, value), own), colour in zip(lines, COLOURS, strict=False):
            parts = [str(condition)] * (rows.condition.nunique() > 1) + [str(roi)]
            parts += [template.format(value)] * (rows[fixed].nunique() > 1)
            _points(axis, own, x, colour, literal(", ".join(parts)))
        axis.axhline(0, color="0.6", linewidth=0.8)
        axis.set(xlabel=label, ylabel="BOLD change (%)")
        if lines:
            axis.legend(frameon=False, fontsize=8)
    return picture(name, figure, caption)


def _points(axis: Axes, rows: pd.DataFrame, x: str, colour: str, label: str) -> None:
    """Points that are joined or, against echo time, have their line drawn back to zero."""
    errors = (rows.ci_high - rows.ci_low) / 2
    style = "o" if x == "te" else "o-"
    axis.errorbar(rows[x], rows.value, errors, fmt=style, color=colour, markersize=4, label=label)
    if x == "te" and rows.value.notna().all():
        span = np.array([0, rows[x].max()])
        axis.plot(span, np.polyval(np.polyfit(rows[x], rows.value, 1), span), ":", color=colour)
