"""Nodes that read a run's events, and fit the GLM to every voxel of its signals."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from vasopipe.analyses.preprocess.signals import BOLD, VASO, Signal, Signals
from vasopipe.analyses.response.artefacts import censor_spikes, check_task_motion
from vasopipe.analyses.response.gas import model_gas
from vasopipe.analyses.response.settings import Glm
from vasopipe.engine.context import Context
from vasopipe.errors import InputError, about
from vasopipe.parallel import ordered_map
from vasopipe.report import sections
from vasopipe.steps.clusters import noise_pattern, slow_directions
from vasopipe.steps.design import Design, Pair, Trials, make_design, pairs_among
from vasopipe.steps.division import interpolation_error
from vasopipe.steps.estimate import Estimate
from vasopipe.steps.glm import Glm as Model
from vasopipe.steps.latency import shifted
from vasopipe.steps.physiology.hypercapnia import GasResponse
from vasopipe.steps.response import HYPERCAPNIA, RESPONSE_MODELS, ResponseModel
from vasopipe.study.discovery import EventFiles
from vasopipe.study.events import Events, fit_to_run, read_events
from vasopipe.study.files import FileRef
from vasopipe.study.images import open_series
from vasopipe.study.names import natural_key
from vasopipe.study.physio import PhysioFile
from vasopipe.study.run import Run

_SAMPLES_AT_ONCE = 2**21
_MIN_VOXELS_AT_ONCE = 1024
_BYTES_A_SAMPLE = 64
_LEAK_SHIFTS = (-3.2, -2, 0, 2)  # s
_MOST_MAPPED = 3  # conditions whose pairs are mapped without being asked for


@dataclass(frozen=True)
class Leak:
    """The BOLD response left in a ratio: (time, k) `courses` × (k, voxel) `sizes`."""

    courses: np.ndarray
    sizes: np.ndarray

    def factor(self, voxels: np.ndarray | slice, time: int | slice = np.s_[:]) -> np.ndarray:
        """What to divide these voxels by."""
        return 1 + self.courses[time] @ self.sizes[:, voxels]


@dataclass(frozen=True)
class SignalFit:
    """One signal's fit, with voxels in Fortran order and NaN for those that cannot be fitted.

    `change` is (condition, voxel) in percent of `baseline`. `noise` is a NumPy file with the
    residuals' pattern, for a mapped signal with conditions. `differences` are the changes of
    pairs of conditions.
    """

    run: str
    signal: Signal
    design: Design
    change: Estimate
    baseline: np.ndarray
    noise: FileRef | None
    leak: Leak | None
    differences: dict[Pair, Estimate]


@dataclass(frozen=True)
class RunFit:
    """The fits of a run's signals, by name, and whether its head `follows` the task."""

    signals: Signals
    trials: Trials
    by_name: dict[str, SignalFit]
    follows: bool

    def volume(self, values: np.ndarray) -> np.ndarray:
        """(voxel,) values as an (x, y, z) image."""
        return values.reshape(self.signals.grid.shape, order="F")


def response_model(settings: Glm, signal: str) -> ResponseModel:
    """The model for a signal. VASO's own, if it has one, holds for all its echoes."""
    chosen = (settings.vaso_response if signal.startswith(VASO) else None) or settings.response
    return RESPONSE_MODELS[chosen] if isinstance(chosen, str) else ResponseModel(**dict(chosen))


def load_events(
    context: Context, run: Run, files: EventFiles, baseline_conditions: tuple[str, ...]
) -> Events:
    listed = read_events(files, run)
    events = fit_to_run(listed, run, baseline_conditions)
    context.warn(*events.warnings)
    if listed.source:
        context.show(sections.INPUT, f"Events of {run.entities}: {events.summary(listed)}.")
    return events


def fit_run(
    context: Context,
    signals: Signals,
    events: Events,
    settings: Glm,
    physio: tuple[PhysioFile, ...] = (),
    co2_column: str | None = None,
) -> RunFit:
    trials = events.by_condition()
    censored = censor_spikes(context, signals, settings) if trials else {}

    def design_of(signal: Signal, gas: GasResponse | None = None, moved: bool = False) -> Design:
        with about(events.source or str(signals.entities)):
            design = make_design(
                signal.times,
                trials,
                response_model(settings, signal.name),
                high_pass_period=settings.high_pass_period,
                confounds=signal.motion if moved else None,
                regressors={HYPERCAPNIA: gas.predict(signal.times)} if gas else None,
                varying=settings.intervals == "blocks",
            )
        if (spikes := censored.get(signal.name)) is not None:
            with suppress(InputError):  # a run too short to lose them
                design = design.part(np.ones(len(spikes), bool), spikes)
        return design.with_shape(gas.departures(signal.times)) if gas else design

    lead, gas = signals.by_name.get(BOLD) or next(iter(signals.by_name.values())), None
    if (
        HYPERCAPNIA in trials
        and HYPERCAPNIA in (usual := design_of(lead, None, settings.motion_regressors)).conditions
    ):
        blocks = trials[HYPERCAPNIA]
        gas = model_gas(context, signals.entities, lead, usual, blocks, physio, co2_column)
    fits: dict[str, SignalFit] = {}
    for signal in sorted(signals.by_name.values(), key=lambda signal: bool(signal.divisor)):
        name, design = signal.name, design_of(signal, gas, settings.motion_regressors)
        for condition in sorted(trials.keys() - set(design.conditions)):
            context.warn(
                f"{signals.entities}: the response to {condition} lies outside the usable volumes."
            )
        leak = None
        if signal.divisor:
            below, model = fits[signal.divisor], response_model(settings, signal.divisor)
            leak = _leak(signal, below, trials, model, settings.fit_latency)
        pairs = mapped_pairs(design.conditions, settings) if signal.mapped else []
        fits[name] = _fit(context, str(signals.entities), signal, design, leak, pairs)
    follows = check_task_motion(context, signals, lead, design_of(lead, gas), trials)
    return RunFit(signals, trials, {name: fits[name] for name in signals.by_name}, follows)


def mapped_pairs(conditions: Collection[str], settings: Glm) -> list[Pair]:
    return pairs_among(sorted(conditions, key=natural_key), settings.contrasts, _MOST_MAPPED)


def _leak(
    ratio: Signal, divisor: SignalFit, trials: Trials, model: ResponseModel, any_delay: bool
) -> Leak | None:
    """For `any_delay`, earlier and later responses are fitted beside the model's."""
    design, times = divisor.design, divisor.signal.times
    own = [at for at, name in enumerate(design.conditions) if name != HYPERCAPNIA]
    if not own:
        return None
    shifts = _LEAK_SHIFTS if any_delay and design.dof > 8 * len(own) else (0,)
    sampled, exact = (
        np.column_stack(
            [
                shifted(model, x).predict(t, trials[design.conditions[at]])
                for x in shifts
                for at in own
            ]
        )
        for t in (times, ratio.times)
    )
    weights = np.linalg.pinv(np.hstack([sampled, np.delete(design.matrix, own, axis=1)]))
    weights = weights[: sampled.shape[1]]
    series, count = open_series(divisor.signal.file.path), divisor.baseline.size
    step = max(_SAMPLES_AT_ONCE // times.size, _MIN_VOXELS_AT_ONCE)
    parts = [weights @ series.voxels(at, min(at + step, count)) for at in range(0, count, step)]
    sizes = np.nan_to_num(np.hstack(parts) / divisor.baseline).astype(np.float32)
    return Leak(interpolation_error(sampled, times, exact, ratio.times), sizes)


def _fit(
    context: Context, run: str, signal: Signal, design: Design, leak: Leak | None, pairs: list[Pair]
) -> SignalFit:
    names: list[str | Pair] = [*design.conditions, *pairs]
    series = open_series(signal.file.path)
    model = Model(design, np.array([design.weights(name) for name in names]))
    mask = signal.mask.ravel(order="F")
    value, variance = np.full((2, len(names), mask.size), np.nan, np.float32)
    baseline = np.full(mask.size, np.nan, np.float32)
    with_noise = signal.mapped and bool(design.conditions)
    directions = slow_directions(design) if with_noise else np.empty((0, design.times.size))
    pattern = np.zeros((len(directions), mask.size), np.float16)
    width = max(_SAMPLES_AT_ONCE // design.times.size, _MIN_VOXELS_AT_ONCE)

    def fit_part(start: int) -> None:
        stop = min(start + width, mask.size)
        if (inside := np.flatnonzero(mask[start:stop])).size:
            values, at = series.voxels(start, stop)[:, inside], start + inside
            fit = model.fit(values / leak.factor(at) if leak else values)
            change = fit.percent()
            value[:, at], variance[:, at] = change.value, change.variance
            baseline[at] = np.where(fit.baseline.value > 0, fit.baseline.value, np.nan)
            pattern[:, at] = noise_pattern(directions, fit.residuals)

    starts = range(0, mask.size, width)
    threads = context.threads(_BYTES_A_SAMPLE * width * design.times.size)
    with context.progress(f"{run}: fitting {signal.name}", len(starts)) as advance:
        for _ in ordered_map(fit_part, starts, threads):
            advance()
    noise = None
    if with_noise:
        np.save(path := context.folder / f"{signal.name}-noise.npy", pattern)
        noise = FileRef.to(path)
    dof = np.broadcast_to(model.dof[:-1].astype(np.float32), value.shape)
    change, count = Estimate(value, variance, dof), len(design.conditions)
    differences = {pair: change[count + at] for at, pair in enumerate(pairs)}
    return SignalFit(run, signal, design, change[:count], baseline, noise, leak, differences)
