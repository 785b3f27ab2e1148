"""The node that compares a task's conditions by ROI and depth."""

from functools import partial

import pandas as pd

from vasopipe.analyses.response.pooling import TaskFit
from vasopipe.analyses.response.settings import Glm
from vasopipe.analyses.response.tables import UNITS, by_roi, covered, region_rows
from vasopipe.engine.context import Context
from vasopipe.errors import NotApplicable
from vasopipe.report import sections
from vasopipe.report.page import table
from vasopipe.report.profiles import profile_picture
from vasopipe.steps.design import Pair, pairs_among
from vasopipe.steps.trends import p_value
from vasopipe.study.names import label_for

MOST_PAIRED = 6  # conditions that are paired without being asked for
_EFFICIENCY = (
    "What leaving the shapes free has cost: the share of the scan time that would give the same "
    "noise if the shapes were known."
)


def compared_pairs(task: TaskFit, settings: Glm) -> list[Pair]:
    conditions = next(iter(task.by_quantity.values())).conditions
    return pairs_among(conditions, settings.contrasts, MOST_PAIRED)


def contrast_conditions(context: Context, task: TaskFit, settings: Glm) -> None:
    entities, pairs, parts = task.entities, compared_pairs(task, settings), []
    for quantity, fit in task.by_quantity.items():
        for pair in (pair for pair in pairs if set(pair) <= fit.pooled.conditions):
            difference = fit.amplitude(pair)
            rows = region_rows(pair[0], quantity, task.regions, difference, task.n_voxels[quantity])
            efficiency = fit.pooled.efficiency(pair)
            parts.append(rows.assign(minus=pair[1], p=p_value(difference), efficiency=efficiency))
    if not parts:
        raise NotApplicable
    rows = pd.concat(parts)
    keys = ["condition", "minus", "roi", "quantity", "layer", "depth"]
    context.save_table(
        entities.output("func", "desc-contrasts_stats.tsv"),
        rows[[*keys, "value", "ci_low", "ci_high", "p", "n_voxels", "efficiency"]],
        "One condition less another in each ROI (layer 0) and layer. p is two-sided, uncorrected.",
        UNITS,
        Intervals=covered(fit.runs),
        efficiency={"Description": _EFFICIENCY},
    )
    section = sections.results(entities)
    named = rows.assign(condition=rows.condition + " − " + rows.minus)
    for roi, shown, under in by_roi(named[named.layer > 0]):
        name = f"{entities}_label-{label_for(roi)}_desc-contrasts"
        caption = f"{entities}, ROI {roi}: contrasts by depth, with 95 % intervals."
        context.show(section, partial(profile_picture, name, shown, caption), under=under)
    whole = rows.loc[rows.layer == 0, [*keys[:4], "value", "ci_low", "ci_high", "p", "efficiency"]]
    context.show(section, table(whole, f"{entities}: contrasts in each ROI", folded=True))
    if settings.fit_latency:
        context.show(
            section,
            f"{entities}: these contrasts do not assume the responses' shapes, and that costs "
            f"power. With known shapes, {rows.efficiency.min():.0%} to {rows.efficiency.max():.0%} "
            "of the scan time would give the same noise. Longer trials and more rest cost less.",
        )
