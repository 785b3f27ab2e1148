"""The node that sets a task's CBV change beside total haemoglobin (Huber 2015, section 3.2)."""

from dataclasses import replace

import numpy as np
import pandas as pd

from vasopipe.analyses.optical.settings import Optical
from vasopipe.analyses.response.courses import Courses
from vasopipe.analyses.response.profiles import TrialAverages, save_averages
from vasopipe.analyses.response.tables import add_rows, region_rows, show_rows
from vasopipe.engine.context import Context
from vasopipe.errors import NotApplicable, about
from vasopipe.report import references
from vasopipe.steps.estimate import Bounded
from vasopipe.steps.physiology.joint import fit_jointly, pool_runs
from vasopipe.steps.physiology.optical import haemoglobin_change, slope
from vasopipe.steps.trials import average_trials
from vasopipe.study.names import Entities
from vasopipe.study.physio import PhysioFile, read_column

SECTION = "Optical imaging"
_CBV, _HBT = "dcbv_pct", "hbt_pct"


def compare_optical(
    context: Context,
    entities: Entities,
    runs: list[Courses],
    physio: dict[Entities, tuple[PhysioFile, ...]],
    settings: Optical,
    cbv_rest: float,
) -> None:
    whole, pairs = [at for at, region in enumerate(runs[0].regions) if not region.layer], []
    for run in runs:
        own, trace = run.by_quantity.get(_CBV), read_column(physio[run.entities], settings.names)
        if own and own.design.conditions and trace:
            with about(trace.path):
                percent = trace.units.lower() in ("%", "percent")
                change = haemoglobin_change(trace.times, trace.values, own.design, percent)
            series, counts = (
                (own.series[:, whole], np.outer(change, np.ones(len(whole)))),
                run.n_voxels[_CBV][whole],
            )
            pairs.append([replace(own, series=each) for each in series])
    if not pairs:
        raise NotApplicable
    regions, parts = tuple(runs[0].regions[at] for at in whole), []
    averages = TrialAverages(entities, regions, {})
    for quantity, courses in zip((_CBV, _HBT), zip(*pairs, strict=True), strict=True):
        averages.averages.update({(x, quantity): y for x, y in average_trials(courses).items()})
    fits = [fit_jointly([(each.design, each.series) for each in pair]) for pair in pairs]
    for name in dict.fromkeys(name for name, _ in averages.averages):
        ratio = slope(fits, name)
        implied = Bounded(*(100 * cbv_rest * each for each in vars(ratio).values()))
        parts += [
            region_rows(name, _HBT, regions, pool_runs(fits, [name]).combination([0, 1]), counts),
            region_rows(name, "hbt_slope", regions, ratio, counts),
            region_rows(name, "cbv_rest_ml100ml", regions, implied, counts),
        ]
    add_rows(context, entities, rows := pd.concat(parts))
    save_averages(context, averages, "optical", SECTION, (_CBV, _HBT))
    show_rows(context, SECTION, entities, rows, "optical", "VASO against total haemoglobin")
    context.show(
        SECTION,
        "The resting CBV is that at which the two relative changes agree. It holds only for an ROI "
        "that is the tissue that the light samples, and it shares every bias of VASO's ΔCBV.",
    )
    context.describe(
        "The slope of VASO's CBV change on total haemoglobin was the ratio of their amplitudes, "
        "with Fieller's interval (after Huber 2015).",
        references.HUBER_2015,
    )
    context.announce(f"{entities}: compared with optical imaging")
