"""Nodes that give a task's ROI values, laminar profiles and trial averages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from vasopipe.analyses.preprocess.signals import VASO
from vasopipe.analyses.response.activation import Activation, combine_runs, map_name
from vasopipe.analyses.response.courses import Courses
from vasopipe.analyses.response.tables import UNITS, add_rows, by_roi, region_rows, show_rows
from vasopipe.engine.context import Context
from vasopipe.errors import NotApplicable
from vasopipe.report import references, sections
from vasopipe.report.profiles import trial_picture
from vasopipe.steps import cbv
from vasopipe.steps.companions.combination import with_error_of_rest
from vasopipe.steps.estimate import Estimate
from vasopipe.steps.glm import Glm
from vasopipe.steps.regions import Region
from vasopipe.steps.response import HYPERCAPNIA
from vasopipe.steps.trials import TrialAverage, average_trials
from vasopipe.study.names import Entities, label_for

_SURE_Z = 3.0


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


def measure_regions(context: Context, entities: Entities, runs: list[Courses]) -> Amplitudes:
    result = Amplitudes(entities, runs[0].regions, {}, {})
    for quantity in dict.fromkeys(name for run in runs for name in run.by_quantity):
        having = [run for run in runs if quantity in run.by_quantity]
        courses = [run.by_quantity[quantity] for run in having]
        fits = [
            (c.design, Glm(c.design).fit(c.series).effect) for c in courses if c.design.conditions
        ]
        if quantity == "cbf_pct":
            fits = [(design, with_error_of_rest(effect, design)) for design, effect in fits]
        result.estimates.update({(name, quantity): e for name, e in combine_runs(fits).items()})
        result.n_voxels[quantity] = np.max([run.n_voxels[quantity] for run in having], axis=0)
    if not result.estimates:
        raise NotApplicable
    rows = pd.concat(
        region_rows(condition, quantity, result.regions, estimate, result.n_voxels[quantity])
        for (condition, quantity), estimate in result.estimates.items()
    )
    add_rows(context, entities, rows)
    _check_signs(context, result)
    _report(context, entities, rows)
    plural = "s" if len(runs) > 1 else ""
    kind = "ROI values and profiles" if rows.layer.any() else "ROI values"
    context.announce(f"{entities}: {kind} from {len(runs)} run{plural}")
    return result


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
    for quantity in dict.fromkeys(name for run in runs for name in run.by_quantity):
        courses = [run.by_quantity.get(quantity) for run in runs]
        if modelled := [own for own in courses if own and own.design.conditions]:
            averages = average_trials(modelled)
            result.averages.update({(name, quantity): one for name, one in averages.items()})
    if not result.averages:
        raise NotApplicable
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
        "intervals from the variation over trials. Overlapping trials are deconvolved.",
        UNITS,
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
