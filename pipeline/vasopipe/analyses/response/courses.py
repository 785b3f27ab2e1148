"""Nodes that choose a task's regions and extract their time courses."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from vasopipe.analyses.preprocess.signals import BOLD, CBF, VASO
from vasopipe.analyses.response.activation import Activation
from vasopipe.analyses.response.fitting import RunFit, SignalFit
from vasopipe.analyses.response.tables import UNITS
from vasopipe.engine.context import Context
from vasopipe.errors import NotApplicable
from vasopipe.steps import cbv
from vasopipe.steps.companions.asl import change_from_rest
from vasopipe.steps.regions import Region, Regions
from vasopipe.steps.response import HYPERCAPNIA
from vasopipe.steps.trials import RunCourses
from vasopipe.study.images import open_series
from vasopipe.study.names import Entities


@dataclass(frozen=True)
class Courses:
    """One run's (time, region) changes from rest, and their voxel counts, by quantity."""

    entities: Entities
    regions: tuple[Region, ...]
    by_quantity: dict[str, RunCourses]
    n_voxels: dict[str, np.ndarray]


def cluster_regions(context: Context, activation: Activation) -> Regions:
    """The voxels whose BOLD clusters, in whatever conditions of the task, all have one sign."""
    signs = [
        clusters
        for (signal, condition), clusters in activation.clusters.items()
        if signal == BOLD and condition != HYPERCAPNIA
    ]
    rising, falling = (np.any([sign * each > 0 for each in signs], axis=0) for sign in (1, -1))
    masks = {"positive": rising & ~falling, "negative": falling & ~rising}
    if not any(mask.any() for mask in masks.values()):
        raise NotApplicable
    return Regions.join(
        [Regions.from_mask(name, mask) for name, mask in masks.items() if mask.any()]
    )


def join_regions(context: Context, parts: list[Regions]) -> Regions:
    return Regions.join(parts)


def extract_courses(
    context: Context,
    run: RunFit,
    regions: Regions,
    cbv_rest: float,
    gm_fraction: np.ndarray | None = None,
) -> Courses:
    """`gm_fraction` is the share of each voxel's nulled signal that comes from GM; else 1."""
    courses = Courses(run.signals.entities, regions.labels, {}, {})
    for name, fit in run.by_name.items():
        if name == CBF:
            pooled, valid = pooled_changes(fit, regions)
            courses.by_quantity["cbf_pct"] = RunCourses(pooled, fit.design, run.trials)
            courses.n_voxels["cbf_pct"] = regions.count(valid)
            continue
        valid = run.volume(np.isfinite(fit.baseline))
        wanted: dict[str, tuple[np.ndarray, np.ndarray | None]] = {f"{name}_pct": (valid, None)}
        if name == VASO and gm_fraction is not None:
            wanted["dcbv_pct"] = (valid & (gm_fraction >= cbv.MIN_GM_FRACTION), gm_fraction)
        means = mean_changes(fit, [regions.averaging(*each) for each in wanted.values()])
        series = dict(zip(wanted, means, strict=True))
        if name == VASO:
            series["dcbv_ml100ml"] = cbv.dcbv_ml100ml(means[0])
            series["dcbv_pct"] = cbv.dcbv_pct(series.pop("dcbv_pct", means[0]), cbv_rest)
        for quantity, values in series.items():
            courses.by_quantity[quantity] = RunCourses(values, fit.design, run.trials)
            courses.n_voxels[quantity] = regions.count(wanted.get(quantity, (valid,))[0])
        _count_missing(context, courses, name, regions, valid)
    _save(context, courses, [f"{name}_pct" for name in run.by_name])
    return courses


def mean_changes(
    fit: SignalFit, averages: list[tuple[sparse.csr_array, np.ndarray]]
) -> list[np.ndarray]:
    """For each set of weights and totals, the (time, region) mean of the voxels' percent change."""
    weights = sparse.vstack([weights for weights, _ in averages], format="csr")
    totals = np.concatenate([totals for _, totals in averages])
    used = np.unique(weights.indices)
    weights, rest = weights[:, used], fit.baseline[used].astype(float)
    sums = []
    for time, volume in enumerate(open_series(fit.signal.file.path).volumes()):
        level = rest * fit.leak.factor(used, time) if fit.leak else rest
        sums.append(weights @ (volume.ravel(order="F")[used] / level - 1))
    return np.split(100 * np.array(sums) / totals, len(averages), axis=1)


def pooled_changes(fit: SignalFit, regions: Regions) -> tuple[np.ndarray, np.ndarray]:
    """The (time, region) percent change of each region's mean, and the voxels that count.

    This is for a signal that is too weak to be normalised voxel by voxel.
    """
    valid = fit.signal.quality.complete
    weights, totals = regions.averaging(valid)
    volumes = open_series(fit.signal.file.path).volumes()
    means = np.array([weights @ volume.ravel(order="F") for volume in volumes]) / totals
    return change_from_rest(means, fit.design), valid


def _count_missing(
    context: Context, courses: Courses, name: str, regions: Regions, valid: np.ndarray
) -> None:
    counts = zip(
        regions.labels, regions.count(valid), regions.count(np.ones_like(valid)), strict=True
    )
    for region, used, total in counts:
        if region.layer == 0 and used < 0.95 * total:
            context.warn(
                f"{courses.entities}: {total - used} of the {total} voxels of ROI {region.roi} "
                f"have no {name} signal in some volume, and are left out."
            )


def _save(context: Context, courses: Courses, quantities: list[str]) -> None:
    regions = pd.DataFrame([vars(region) for region in courses.regions])
    parts = [
        regions.assign(quantity=quantity)
        .merge(pd.DataFrame({"time": own.design.times}), how="cross")
        .assign(value=own.series.T.ravel())
        for quantity in quantities
        for own in [courses.by_quantity[quantity]]
    ]
    context.save_table(
        courses.entities.output("func", "desc-regions_timeseries.tsv"),
        pd.concat(parts)[["roi", "quantity", "layer", "depth", "time", "value"]],
        "Change from rest in each ROI (layer 0) and layer, with drift left in. Times are seconds "
        "since the run's first volume.",
        UNITS,
    )
