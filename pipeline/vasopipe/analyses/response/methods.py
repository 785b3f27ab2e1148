"""The node that measures a task in other ways: with no model, by window, with motion regressors."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from vasopipe.analyses.response.courses import Courses, modelled_courses, signal_of
from vasopipe.analyses.response.profiles import pool_courses
from vasopipe.analyses.response.settings import Glm
from vasopipe.analyses.response.tables import UNITS, by_roi, covered, region_rows
from vasopipe.analyses.response.timing import TaskCourses, undelayed
from vasopipe.engine.context import Context
from vasopipe.errors import InputError
from vasopipe.report import sections
from vasopipe.report.profiles import profile_picture
from vasopipe.steps.trials import RunCourses
from vasopipe.steps.windows import windowed
from vasopipe.study.names import label_for, natural_key

_MOTION = "motion_regressors"


def compare_methods(
    context: Context, task: TaskCourses, runs: list[Courses], settings: Glm
) -> None:
    entities, raw = task.entities, modelled_courses(runs)
    windows = {f"{start:g}_to_{stop:g}_s": (start, stop) for start, stop in settings.windows}

    @cache
    def moved() -> dict[str, list[RunCourses]]:
        both = replace(task, by_quantity=modelled_courses(list(map(_with_motion, runs))))
        return (undelayed(both, settings)[0] if settings.fit_latency else both).by_quantity

    def within(window: tuple[float, float] | None, quantity: str) -> list[RunCourses]:
        return [windowed(run, window) for run in raw[quantity]]

    ways: dict[str, Callable[[str], list[RunCourses]]] = {"model_free": partial(within, None)}
    ways |= {task.method: task.by_quantity.__getitem__, _MOTION: lambda quantity: moved()[quantity]}
    ways |= {name: partial(within, window) for name, window in windows.items()}
    parts = []
    for method, courses in ways.items():
        try:
            pooled = {quantity: pool_courses(quantity, courses(quantity)) for quantity in raw}
        except InputError:
            if method in windows:
                context.warn(
                    f"{entities}: the window {method} gets no value, for too few samples in it or "
                    "at rest. Widen it in glm.windows."
                )
            continue
        parts += [
            region_rows(name, x, task.regions, own.estimate(name), task.n_voxels[x], method)
            for x, own in pooled.items()
            for name in sorted(own.conditions, key=natural_key)
        ]
    rows, keys = pd.concat(parts), ["condition", "roi", "quantity", "method", "layer", "depth"]
    context.save_table(
        entities.output("func", "desc-methods_stats.tsv"),
        rows[[*keys, "value", "ci_low", "ci_high", "n_voxels"]],
        "Each ROI (layer 0) and layer by each method that the design allows. roi: by the model. "
        "motion_regressors: with those too. model_free: the last 15 s of each block against rest. "
        "A_to_B_s: that window after the onset against rest.",
        UNITS,
        Intervals=covered(next(iter(task.by_quantity.values()))),
    )
    if any(run.follows for run in runs):
        lines = {task.method: "as analysed", _MOTION: "with motion regressors"}
        _show(context, task, rows, "motion", lines)
    _show(context, task, rows, "windows", {name: name.replace("_", " ") for name in windows})


def _with_motion(run: Courses) -> Courses:
    courses = {
        quantity: replace(own, design=own.design.part(np.ones(len(motion), bool), motion))
        for quantity, own in run.by_quantity.items()
        if own.design.conditions
        for motion in [run.motion[signal_of(quantity)]]
    }
    return replace(run, by_quantity=courses)


def _show(
    context: Context, task: TaskCourses, rows: pd.DataFrame, label: str, lines: dict[str, str]
) -> None:
    rows, entities = rows[rows.method.isin(lines) & (rows.layer > 0)], task.entities
    for roi, own, under in by_roi(
        rows.assign(
            condition=rows.condition + ", " + rows.method.map(lambda x: lines[x]).astype(str)
        )
    ):
        name = f"{entities}_label-{label_for(roi)}_desc-{label}profile"
        caption = f"{entities}, ROI {roi}: profiles {' and '.join(lines.values())}."
        picture = partial(profile_picture, name, own, caption)
        context.show(sections.results(entities), picture, under=under)
