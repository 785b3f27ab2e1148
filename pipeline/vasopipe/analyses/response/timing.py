"""The node that readies a task's time courses for measuring: at one delay, or free of a model."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from vasopipe.analyses.preprocess.signals import BOLD
from vasopipe.analyses.response.courses import Courses, modelled_courses, signal_of
from vasopipe.analyses.response.fitting import response_model
from vasopipe.analyses.response.settings import Glm
from vasopipe.analyses.response.tables import by_roi, region_rows
from vasopipe.engine.context import Context
from vasopipe.errors import InputError, NotApplicable
from vasopipe.report import sections
from vasopipe.report.profiles import profile_picture
from vasopipe.steps.latency import Delayed
from vasopipe.steps.regions import Region
from vasopipe.steps.trials import RunCourses
from vasopipe.steps.windows import windowed
from vasopipe.study.names import Entities, label_for


@dataclass(frozen=True)
class TaskCourses:
    """The runs' courses and the voxels behind them, by quantity, and the tables' `method`."""

    entities: Entities
    regions: tuple[Region, ...]
    by_quantity: dict[str, list[RunCourses]]
    n_voxels: dict[str, np.ndarray]
    method: str = "roi"


def time_courses(
    context: Context, entities: Entities, runs: list[Courses], settings: Glm
) -> TaskCourses:
    if not (courses := modelled_courses(runs)):
        raise NotApplicable
    counts = {x: np.max([r.n_voxels[x] for r in runs if x in r.n_voxels], axis=0) for x in courses}
    task = TaskCourses(entities, runs[0].regions, courses, counts)
    if settings.method == "model_free":
        try:
            free = {name: [windowed(run) for run in own] for name, own in courses.items()}
        except InputError as reason:
            context.warn(f"{entities}: is measured by the model despite glm.method: {reason}")
        else:
            context.describe("Amplitudes were the mean of each block's last 15 s against rest.")
            return replace(task, by_quantity=free, method=settings.method)
    if settings.fit_latency:
        task, rows = undelayed(task, settings)
        _report(context, entities, rows)
    return task


def undelayed(task: TaskCourses, settings: Glm) -> tuple[TaskCourses, pd.DataFrame]:
    """The courses at the model's delay, and their own. A signal with no sure one takes BOLD's."""
    first = {region.roi: at for at, region in enumerate(task.regions) if not region.layer}
    whole = np.array([first[region.roi] for region in task.regions])
    shifts: dict[str, np.ndarray] = {}
    moved, parts = dict(task.by_quantity), []
    for quantity in sorted(moved, key=lambda name: signal_of(name) != BOLD):
        signal = signal_of(quantity)
        delayed = Delayed(moved[quantity], response_model(settings, signal))
        if signal not in shifts:
            found = delayed.fit(whole)
            shifts[signal] = np.where(np.isnan(found.shifts), shifts.get(BOLD, 0), found.shifts)
            counts = task.n_voxels[quantity]
            parts.append(region_rows("", f"{signal}_delay_s", task.regions, found.delays, counts))
        moved[quantity] = delayed.undelayed(shifts[signal], shifts[signal][whole])
    return replace(task, by_quantity=moved), pd.concat(parts)


def _report(context: Context, entities: Entities, rows: pd.DataFrame) -> None:
    context.save_table(
        entities.output("func", "desc-latency_stats.tsv"),
        rows[["roi", "quantity", "layer", "depth", "value", "ci_low", "ci_high", "n_voxels"]],
        "The delay of the response model that fits each ROI (layer 0) and layer best, over all "
        "conditions; n/a where the response is not sure.",
        "s",
        Intervals="95 %, of the noise alone.",
    )
    known = rows[rows.layer > 0].dropna(subset="value")
    for roi, own, _ in (each for each in by_roi(known) if not each[2]):
        name, shown = f"{entities}_label-{label_for(roi)}_desc-latency", own.assign(condition=roi)
        caption = f"{entities}, ROI {roi}: the response's delay by depth, with 95 % intervals."
        context.show(sections.DYNAMICS, partial(profile_picture, name, shown, caption))
    context.describe("The model's delay was fitted to each ROI and layer that responded surely.")
