"""The node that compares a task's conditions by ROI and depth, and tests for trends with depth."""

from functools import partial

import numpy as np
import pandas as pd

from vasopipe.analyses.response.profiles import pool_courses
from vasopipe.analyses.response.settings import Glm
from vasopipe.analyses.response.tables import UNITS, by_roi, covered, leading_rois, region_rows
from vasopipe.analyses.response.timing import TaskCourses
from vasopipe.engine.context import Context
from vasopipe.report import sections
from vasopipe.report.page import Table, table
from vasopipe.report.profiles import profile_picture
from vasopipe.steps.design import Pair, pairs_among
from vasopipe.steps.trends import LEAST_LAYERS, p_value, subject_trends
from vasopipe.study.names import label_for, natural_key

MOST_PAIRED = 6  # conditions that are paired without being asked for
TRENDS = "Tests of whether each profile, and each difference between two, changes with depth."
TREND_COLUMNS = {
    "minus": "The condition that is subtracted, if any.",
    "slope": "The fitted rise from WM to CSF.",
    "curvature": "How far the fitted parabola's middle lies above its ends.",
    "p_flat": "Against a flat profile, corrected over slope and curvature.",
    "p_gain": "Against one condition being a multiple of the other.",
    "p": "The larger of the two: the test of a change with depth.",
}


def contrast_conditions(context: Context, task: TaskCourses, settings: Glm) -> None:
    runs = next(iter(task.by_quantity.values()))
    conditions = sorted({name for run in runs for name in run.design.conditions}, key=natural_key)
    if pairs := pairs_among(conditions, settings.contrasts, MOST_PAIRED):
        _contrast(context, task, pairs)
    if rows := _trends(task, pairs):
        more = {name: {"Description": text} for name, text in TREND_COLUMNS.items()}
        name = task.entities.output("func", "desc-depthtest_stats.tsv")
        context.save_table(name, trends := pd.DataFrame(rows), TRENDS, UNITS, **more)
        context.show(sections.results(task.entities), trend_table(task.entities, trends))


def trend_table(task: object, rows: pd.DataFrame) -> Table:
    shown = rows.roi.isin(leading_rois(rows.roi)) & ~rows.quantity.str.startswith("dcbv")
    caption = f"{task}: tests of a change with depth"
    return table(rows[shown].drop(columns=["p_flat", "p_gain"]), caption, folded=True)


def _contrast(context: Context, task: TaskCourses, pairs: list[Pair]) -> None:
    entities, parts = task.entities, []
    for quantity, runs in task.by_quantity.items():
        pooled, counts = pool_courses(quantity, runs, pairs), task.n_voxels[quantity]
        for pair in (pair for pair in pairs if set(pair) <= pooled.conditions):
            rows = region_rows(
                pair[0], quantity, task.regions, own := pooled.estimate(pair), counts
            )
            parts.append(rows.assign(minus=pair[1], p=p_value(own)))
    rows, keys = pd.concat(parts), ["condition", "minus", "roi", "quantity", "layer", "depth"]
    context.save_table(
        entities.output("func", "desc-contrasts_stats.tsv"),
        rows[[*keys, "value", "ci_low", "ci_high", "p", "n_voxels"]],
        "One condition less another in each ROI (layer 0) and layer. p is two-sided, uncorrected.",
        UNITS,
        Intervals=covered(runs),
    )
    section, named = (
        sections.results(entities),
        rows.assign(condition=rows.condition + " − " + rows.minus),
    )
    for roi, own, under in by_roi(named[named.layer > 0]):
        name = f"{entities}_label-{label_for(roi)}_desc-contrasts"
        caption = f"{entities}, ROI {roi}: contrasts by depth, with 95 % intervals."
        context.show(section, partial(profile_picture, name, own, caption), under=under)
    whole = rows.loc[rows.layer == 0, [*keys[:4], "value", "ci_low", "ci_high", "p"]]
    context.show(section, table(whole, f"{entities}: contrasts in each ROI", folded=True))


def _trends(task: TaskCourses, pairs: list[Pair]) -> list[dict[str, object]]:
    labels, rows = pd.DataFrame(map(vars, task.regions)), []
    for quantity, runs in task.by_quantity.items():
        known = np.all([np.isfinite(run.series).all(axis=0) for run in runs], axis=0)
        for roi, own in labels[known & (labels.layer > 0)].groupby("roi", sort=False):
            if len(own) >= LEAST_LAYERS:
                series = [(run.design, run.series[:, own.index]) for run in runs]
                for name, result in subject_trends(series, own.depth.to_numpy(), pairs).items():
                    first, minus = (name, None) if isinstance(name, str) else name
                    rows.append(
                        {
                            "condition": first,
                            "minus": minus,
                            "roi": roi,
                            "quantity": quantity,
                            **result,
                        }
                    )
    return rows
