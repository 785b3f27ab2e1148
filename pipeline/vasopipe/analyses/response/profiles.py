"""Nodes that give a task's ROI values, laminar profiles and trial averages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from vasopipe.analyses.preprocess.signals import VASO
from vasopipe.analyses.response.activation import Activation, map_name
from vasopipe.analyses.response.courses import Courses, modelled_courses
from vasopipe.analyses.response.tables import (
    COVERED,
    UNITS,
    add_rows,
    by_roi,
    covered,
    leading_rois,
    region_rows,
    show_rows,
)
from vasopipe.analyses.response.timing import TaskCourses
from vasopipe.engine.context import Context
from vasopipe.errors import NotApplicable
from vasopipe.report import references, sections
from vasopipe.report.profiles import trial_picture
from vasopipe.report.words import in_words
from vasopipe.steps import cbv
from vasopipe.steps.amplitudes import MIN_RUNS, Pooled
from vasopipe.steps.companions.combination import with_error_of_rest
from vasopipe.steps.design import Pair
from vasopipe.steps.estimate import Estimate
from vasopipe.steps.regions import Region
from vasopipe.steps.response import HYPERCAPNIA
from vasopipe.steps.trials import RunCourses, TrialAverage, average_trials
from vasopipe.study.names import Entities, label_for, natural_key

_SURE_Z = 3.0
_DISAGREE_P = 0.01


@dataclass(frozen=True)
class Amplitudes:
    """A task's estimates for each region, by (condition, quantity), and the voxels behind them."""

    entities: Entities
    regions: tuple[Region, ...]
    estimates: dict[tuple[str, str], Estimate]
    n_voxels: dict[str, np.ndarray]


@dataclass(frozen=True)
class TrialAverages:
    """A task's average responses in each region, by (condition, quantity)."""

    entities: Entities
    regions: tuple[Region, ...]
    averages: dict[tuple[str, str], TrialAverage]


def measure_regions(context: Context, task: TaskCourses, leak: pd.DataFrame | None) -> Amplitudes:
    """`leak` has the bounds to show with the VASO profiles."""
    entities = task.entities
    result = Amplitudes(entities, task.regions, {}, task.n_voxels)
    for quantity, runs in task.by_quantity.items():
        pooled = pool_courses(quantity, runs)
        for name in sorted(pooled.conditions, key=natural_key):
            result.estimates[name, quantity] = pooled.estimate(name)
        _check_runs(context, task, quantity, pooled)
    rows = pd.concat(
        region_rows(
            condition, quantity, task.regions, estimate, task.n_voxels[quantity], task.method
        )
        for (condition, quantity), estimate in result.estimates.items()
    )
    add_rows(context, entities, rows, covered(runs))
    if runs[0].design.blocks:
        context.describe(
            "Intervals allow for amplitudes that vary between blocks and, from four runs on, "
            "between runs."
        )
    _check_signs(context, result)
    _report(context, entities, rows if leak is None else rows.merge(leak, "left"))
    plural = "s" if len(runs) > 1 else ""
    kind = "ROI values and profiles" if rows.layer.any() else "ROI values"
    context.announce(f"{entities}: {kind} from {len(runs)} run{plural}")
    return result


def pool_courses(quantity: str, runs: Sequence[RunCourses], pairs: Sequence[Pair] = ()) -> Pooled:
    pooled = Pooled.fit([(run.design, run.series) for run in runs], pairs)
    for run, effect in zip(runs, pooled.effects, strict=True) if quantity == "cbf_pct" else ():
        own = slice(len(run.design.conditions))
        effect.variance[own] = with_error_of_rest(effect[own], run.design).variance
    return pooled


def _check_runs(context: Context, task: TaskCourses, quantity: str, pooled: Pooled) -> None:
    """Warn of what the intervals leave out, where there are too few runs for them to hold it."""
    runs, entities = task.by_quantity[quantity], task.entities
    for name in sorted(pooled.conditions) if not quantity.startswith("dcbv") else ():
        blocks = [len(run.trials[name]) for run in runs if name in run.design.conditions]
        if len(blocks) >= MIN_RUNS and runs[0].design.blocks:
            continue
        if name == HYPERCAPNIA and max(blocks) == 1:
            context.warn(
                f"{entities}: slow drift cannot be told from one block of hypercapnia, so the "
                "intervals of its response, of M and of ΔCMRO2 may be far too narrow. Use several "
                f"blocks, or {MIN_RUNS} runs."
            )
        leading = leading_rois(region.roi for region in task.regions)
        apart = zip(task.regions, pooled.agreement(name) < _DISAGREE_P, strict=True)
        if rois := [x.roi for x, own in apart if own and not x.layer and x.roi in leading]:
            context.warn(
                f"{entities}, {name}: the {len(blocks)} runs disagree on {in_words(quantity)} in "
                f"{', '.join(rois)}. The intervals hold for these runs, and are too narrow for the "
                f"subject. From {MIN_RUNS} runs on they allow for this."
            )


def _check_signs(context: Context, result: Amplitudes) -> None:
    """Blood volume rises with BOLD, so VASO and BOLD should change in opposite directions."""
    for (condition, quantity), vaso in result.estimates.items():
        bold = result.estimates.get((condition, "bold_pct"))
        if quantity != "vaso_pct" or bold is None or condition == HYPERCAPNIA:
            continue
        alike = (np.minimum(abs(vaso.z()), abs(bold.z())) > _SURE_Z) & (vaso.value * bold.value > 0)
        if rois := [
            r.roi for r, same in zip(result.regions, alike, strict=True) if same and not r.layer
        ]:
            context.warn(
                f"{result.entities}, {condition}: VASO and BOLD change in the same direction in "
                f"{', '.join(rois)}. The nulled and not-nulled volumes may be swapped: check "
                "timing.first or volumes.swap_files. Inflow of uninverted blood does this too, as "
                "does shrinking CSF where it is nulled."
            )


def _report(context: Context, entities: Entities, rows: pd.DataFrame) -> None:
    show_rows(context, sections.results(entities), entities, rows, "", "unthresholded changes")
    if missing := int(rows.value.isna().sum()):
        context.warn(
            f"{entities}: {missing} of {len(rows)} ROI and layer values have no usable voxels, and "
            "are n/a. Use fewer layers or a larger ROI."
        )


def average_regions(context: Context, entities: Entities, runs: list[Courses]) -> TrialAverages:
    result = TrialAverages(entities, runs[0].regions, {})
    modelled = modelled_courses(runs)
    for quantity, own in modelled.items():
        result.averages.update({(name, quantity): one for name, one in average_trials(own).items()})
    if not result.averages:
        raise NotApplicable
    first = next(iter(modelled.values()))[0]
    gaps = np.diff(np.unique([onset for own in first.trials.values() for onset, _ in own]))
    if gaps.size and np.median(gaps) < np.median(np.diff(first.design.times)):
        context.warn(
            f"{entities}: most trials come closer than the volumes do, so the trial averages and "
            "dynamics may describe whole trains of them. List such trains as blocks in the events."
        )
    save_averages(context, result, "trialaverage", sections.results(entities))
    return result


def save_averages(
    context: Context,
    result: TrialAverages,
    label: str,
    section: str,
    quantities: Sequence[str] | None = None,
) -> None:
    """Save trial averages as `desc-<label>_timeseries.tsv`, and show each ROI's."""
    entities = result.entities
    rows = pd.concat(
        region_rows(
            condition,
            quantity,
            result.regions * one.times.size,
            one.response.map(np.ravel),
            np.array(one.n_trials),
        )
        .assign(time=one.times.repeat(len(result.regions)))
        .rename(columns={"n_voxels": "n_trials"})
        for (condition, quantity), one in result.averages.items()
    )
    keys = ["condition", "roi", "quantity", "layer", "depth", "time"]
    rows = rows.sort_values(keys, kind="stable")[[*keys, "value", "ci_low", "ci_high", "n_trials"]]
    context.save_table(
        entities.output("func", f"desc-{label}_timeseries.tsv"),
        rows,
        "Change from rest in each ROI (layer 0) and layer, by seconds since the onset, with 95 % "
        "intervals. Overlapping trials are deconvolved.",
        UNITS,
        Intervals=COVERED,
    )
    for roi, own, under in by_roi(rows):
        if own.value.isna().all():
            continue
        name = f"{entities}_label-{label_for(str(roi))}_desc-{label}"
        caption = f"{entities}, ROI {roi}: trial averages with 95 % intervals."
        context.show(section, partial(trial_picture, name, own, caption, quantities), under=under)


def map_cbv(
    context: Context, activation: Activation, cbv_rest: float, gm_fraction: np.ndarray | None = None
) -> None:
    if not any(signal == VASO for signal, _ in activation.change):
        raise NotApplicable
    for (signal, condition), change in activation.change.items():
        if signal != VASO:
            continue
        relative = cbv.dcbv_pct(change.value, cbv_rest, 1.0 if gm_fraction is None else gm_fraction)
        for quantity, data, units in (
            ("dcbv_ml100ml", cbv.dcbv_ml100ml(change.value), "ml/100 ml"),
            ("dcbv_pct", relative, "% of resting CBV"),
        ):
            name = map_name(activation.entities, condition, "effect", quantity)
            meaning = "Change of blood volume at the plateau."
            context.save_image(
                name,
                data,
                activation.grid.affine,
                meaning,
                units,
                Condition=condition,
                RestingCBV=cbv_rest,
            )
    share = "each voxel's GM signal fraction"
    if gm_fraction is None:
        share = "an assumed GM signal fraction of 1"
        context.show(
            sections.PROFILES,
            f"{activation.entities}: with no tissue fractions, dcbv_pct assumes that all signal "
            "comes from GM. It understates the change where voxels hold WM or CSF.",
        )
    context.describe(
        "ΔCBV was taken as the negative relative VASO change, and expressed relative to a resting "
        f"CBV of {100 * cbv_rest:g} % with {share} (Huber 2015).",
        references.HUBER_2015,
    )
