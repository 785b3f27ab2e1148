"""Nodes for a multi-echo run's further signals and T2* maps, and for comparing its echoes."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from vasopipe.errors import NotApplicable
from vasopipe.interfaces.activation import combine_runs, map_name
from vasopipe.interfaces.context import Context
from vasopipe.interfaces.fitting import RunFit
from vasopipe.interfaces.profiles import Amplitudes
from vasopipe.interfaces.resampling import Aligned
from vasopipe.interfaces.signals import (
    BOLD,
    VASO,
    Signals,
    derived_signal,
    save_series,
    stream_signal,
)
from vasopipe.interfaces.tables import region_rows
from vasopipe.interfaces.vaso import divide_streams
from vasopipe.report import references
from vasopipe.report.echoes import SECTION, echo_picture
from vasopipe.report.maps import Panel, maps_picture
from vasopipe.steps.physiology.echoes import Decay
from vasopipe.study.images import open_series
from vasopipe.study.names import Entities
from vasopipe.study.physiology import shared_echo_times
from vasopipe.study.run import NOT_NULLED, NULLED, Run

EXTRAPOLATED = f"{VASO}_te0"
_BYTES_A_VOXEL = 40


def echo_signal(name: str, position: int) -> str:
    """The name of a signal at a run's first (0), second (1) or later echo."""
    return f"{name}_echo{position + 1}" if position else name


def add_echoes(context: Context, aligned: Aligned, signals: Signals) -> Signals:
    """The first echo's signals, with those of the others and the extrapolation to TE = 0."""
    if VASO not in signals.by_name:
        context.warn(f"{signals.entities}: of plain BOLD, only the first echo is analysed.")
        return signals
    added = {}
    for position, echo in list(enumerate(aligned.run.echoes))[1:]:
        division = divide_streams(aligned, echo)
        mask = np.isfinite(division.floor)
        volumes = division.volumes(context.threads(_BYTES_A_VOXEL * mask.size))
        vaso, bold = echo_signal(VASO, position), echo_signal(BOLD, position)
        ratio = derived_signal(context, vaso, aligned, volumes, division.times, mask)
        added[vaso] = replace(ratio, divisor=bold)
        added[bold] = stream_signal(bold, aligned, NOT_NULLED, mask, echo)
    if echo_times := aligned.run.acquisition.echo_times:
        streams = [aligned.stream(NULLED, echo) for echo in aligned.run.echoes]
        decay = Decay(echo_times, np.array([stream.quality.mean for stream in streams]))
        together = zip(*(open_series(s.file.path).volumes() for s in streams), strict=True)
        volumes = (decay.extrapolate(np.array(echoes)) for echoes in together)
        mask = signals.by_name[VASO].mask
        added[EXTRAPOLATED] = derived_signal(
            context, EXTRAPOLATED, aligned, volumes, streams[0].times, mask
        )
        _map_t2star(context, aligned, echo_times, mask)
    others = {name: replace(signal, mapped=False) for name, signal in added.items()}
    signals = replace(signals, by_name=signals.by_name | others)
    for name in added:
        ending = f"desc-{name.replace('_', '')}_cbv.nii.gz"
        if name == EXTRAPOLATED:
            save_series(context, signals, name, ending, "The nulled series at TE = 0.", "arbitrary")
        elif name.startswith(VASO):
            save_series(context, signals, name, ending, "Nulled ÷ not-nulled.", "ratio")
    context.describe(
        "Motion was estimated from the first echo and applied to all. Each echo was corrected by "
        "division, and the nulled signal was also extrapolated to TE = 0 by a weighted log-linear "
        "fit (Huber 2015).",
        references.HUBER_2015,
    )
    return signals


def _map_t2star(
    context: Context, aligned: Aligned, echo_times: tuple[float, ...], mask: np.ndarray
) -> None:
    entities, affine, panels = aligned.run.entities, aligned.grid.affine, []
    for contrast in (NULLED, NOT_NULLED):
        means = np.array([aligned.stream(contrast, e).quality.mean for e in aligned.run.echoes])
        t2star = np.where(mask, Decay(echo_times, means).t2star(means), np.nan)
        name = entities.output("anat", f"desc-{contrast.replace('-', '')}_T2starmap.nii.gz")
        meaning = f"T2* of the mean {contrast} image."
        context.save_image(name, t2star, affine, meaning, "s", EchoTime=list(echo_times))
        panels.append(Panel(f"T2*, {contrast} (ms)", 1000 * t2star, "viridis", 0))
    median = np.nanmedian(panels[-1].data[mask])
    caption = f"{entities}: median not-nulled T2* in tissue {median:.1f} ms."
    context.show(SECTION, partial(maps_picture, f"{entities}_desc-t2star", panels, affine, caption))


def _vaso_signals(examined: list[Run]) -> dict[str, float]:
    """The echo time of each BOLD-corrected signal."""
    if not all(NULLED in run.contrasts for run in examined):
        raise NotApplicable
    if not (times := shared_echo_times(examined)):
        raise NotApplicable(
            f"{examined[0].entities}: has several echoes, but no echo times that all runs of the "
            "task share. Set EchoTime, or give runs that differ their own acq label."
        )
    return {EXTRAPOLATED: 0.0} | {echo_signal(VASO, i): time for i, time in enumerate(times)}


def map_echoes(
    context: Context, entities: Entities, runs: list[RunFit], examined: list[Run]
) -> None:
    """Save the change of each further VASO signal, and show the first condition's side by side."""
    grid = runs[0].signals.grid
    shown: dict[str, dict[str, np.ndarray]] = {}
    for name, echo_time in _vaso_signals(examined).items():
        fits = [run.by_name[name] for run in runs]
        for condition, flat in combine_runs([(f.design, f.change) for f in fits]).items():
            change = flat.map(runs[0].volume)
            title = f"Division at {1000 * echo_time:g} ms" if echo_time else "TE = 0"
            shown.setdefault(condition, {})[title] = change.value
            for statistic, data, units in (
                ("effect", change.value, "%"),
                ("variance", change.variance, "%^2"),
            ):
                if name != VASO:
                    path = map_name(entities, condition, statistic, name)
                    meaning = f"The {statistic} of the VASO change at the plateau."
                    more = {"Condition": condition, "EchoTime": echo_time}
                    context.save_image(path, data, grid.affine, meaning, units, **more)
    for condition, maps in list(shown.items())[:1]:
        limit = float(np.nanpercentile(np.abs(list(maps.values())[1]), 98)) * 1.5
        panels = [Panel(title, data, "RdBu", -limit, limit) for title, data in maps.items()]
        caption = f"{entities}, {condition}: VASO change (%) by each BOLD correction."
        context.show(
            SECTION, partial(maps_picture, f"{entities}_desc-echoes", panels, grid.affine, caption)
        )


def compare_echoes(context: Context, amplitudes: Amplitudes, examined: list[Run]) -> None:
    times = {f"{name}_pct": time for name, time in _vaso_signals(examined).items()}
    rows = pd.concat(
        region_rows(
            condition, quantity, amplitudes.regions, estimate, amplitudes.n_voxels[quantity]
        ).assign(echo_time=times[quantity])
        for (condition, quantity), estimate in amplitudes.estimates.items()
        if quantity in times
    )
    caption = (
        f"{amplitudes.entities}: the VASO change by division at each echo (dots) and by "
        "extrapolation of the nulled signal to TE = 0 (diamonds), with 95 % intervals."
    )
    name = f"{amplitudes.entities}_desc-echotime"
    context.show(SECTION, partial(echo_picture, name, rows[rows.layer == 0], caption))
