"""Nodes that read a run's events, and fit the GLM to every voxel of its signals."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vasopipe.analyses.preprocess.signals import BOLD, IRON, VASO, Signal, Signals
from vasopipe.analyses.response.artefacts import censor_spikes, check_task_motion
from vasopipe.analyses.response.gas import model_gas
from vasopipe.analyses.response.settings import Glm
from vasopipe.engine.context import Context
from vasopipe.errors import InputError, about
from vasopipe.parallel import ordered_map
from vasopipe.report import sections
from vasopipe.steps.clusters import noise_pattern, slow_directions
from vasopipe.steps.design import Design, Pair, Trials, make_design, pairs_among
from vasopipe.steps.estimate import Estimate
from vasopipe.steps.glm import Glm as Model
from vasopipe.steps.physiology.hypercapnia import GasResponse
from vasopipe.steps.response import HYPERCAPNIA, RESPONSE_MODELS, ResponseModel
from vasopipe.steps.shapes.leak import MissedResponse, missed_response, with_unknown_bold
from vasopipe.steps.shapes.strength import cube_numbers, response_strength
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
_MOST_MAPPED = 3  # conditions whose pairs are mapped without being asked for


@dataclass(frozen=True)
class Divisor:
    """The fit of the signal that a ratio was divided by, and what interpolating it has missed."""

    fit: "SignalFit"
    missed: MissedResponse

    def factor(self, values: np.ndarray, rest: np.ndarray) -> np.ndarray:
        """What the ratio must be divided by still, from the divisor's (time, m) values."""
        return 1 + self.missed.of(values / rest - 1)


@dataclass(frozen=True)
class SignalFit:
    """One signal's fit, with voxels in Fortran order and NaN for those that cannot be fitted.

    Attributes
    ----------
    change : (condition, voxel) plateaus, in percent of `baseline`
    detection : the same with the typical shape, which shows more surely whether a voxel responds
    noise : a NumPy file with the residuals' pattern, for a mapped signal with conditions
    differences : the changes of pairs of conditions
    """

    run: str
    signal: Signal
    design: Design
    change: Estimate
    detection: Estimate
    baseline: np.ndarray
    noise: FileRef | None
    divisor: Divisor | None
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
                blood_volume=signal.name.startswith((VASO, IRON)),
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
    for signal in sorted(signals.by_name.values(), key=_fitting_order):
        name, design = signal.name, design_of(signal, gas, settings.motion_regressors)
        for condition in sorted(trials.keys() - set(design.conditions)):
            context.warn(
                f"{signals.entities}: the response to {condition} lies outside the usable volumes."
            )
        divisor = None
        if signal.divisor:
            below = fits[signal.divisor]
            if missed := missed_response(below.design, trials, design):
                divisor = Divisor(below, missed)
        if settings.fit_latency and set(design.conditions) - {HYPERCAPNIA}:
            # The echoes of a signal are compared with each other, so they are all fitted alike.
            first_echo = fits.get(name.partition("_")[0])
            if (
                first_echo
                and first_echo.design.prior
                and first_echo.design.conditions == design.conditions
            ):
                strength = first_echo.design.prior.strength
            else:
                strength = _strength(signal, design, trials, divisor)
            design = design.with_free_shapes(trials, strength)
            if divisor:
                design = with_unknown_bold(design, divisor.missed)
        pairs = mapped_pairs(design.conditions, settings) if signal.mapped else []
        fits[name] = _fit(context, str(signals.entities), signal, design, divisor, pairs)
    follows = check_task_motion(context, signals, lead, design_of(lead, gas), trials)
    return RunFit(signals, trials, {name: fits[name] for name in signals.by_name}, follows)


def mapped_pairs(conditions: Collection[str], settings: Glm) -> list[Pair]:
    return pairs_among(sorted(conditions, key=natural_key), settings.contrasts, _MOST_MAPPED)


def _fitting_order(signal: Signal) -> tuple[bool, bool]:
    """A ratio follows its divisor, and further echoes follow the first."""
    return signal.name.startswith(VASO), not signal.mapped


def _chunks(design: Design, n_voxels: int) -> list[slice]:
    width = max(_SAMPLES_AT_ONCE // design.times.size, _MIN_VOXELS_AT_ONCE)
    return [slice(at, min(at + width, n_voxels)) for at in range(0, n_voxels, width)]


def _strength(
    signal: Signal, design: Design, trials: Trials, divisor: Divisor | None
) -> np.ndarray:
    """How strongly the run responds against its noise, from the means of small cubes of tissue."""
    usable = signal.mask & signal.quality.complete
    if divisor:
        usable &= np.isfinite(divisor.fit.baseline).reshape(usable.shape, order="F")
    voxels, cubes = np.flatnonzero(usable.ravel(order="F")), cube_numbers(usable)
    sizes = np.bincount(cubes)
    averaging = sparse.csr_array(
        (1 / sizes[cubes].astype(np.float32), (voxels, cubes)), (usable.size, sizes.size)
    )

    def cube_means(of: Signal) -> np.ndarray:
        series = open_series(of.file.path)
        means = np.zeros((of.times.size, sizes.size))
        for chunk in _chunks(design, usable.size):
            if (part := averaging[chunk]).nnz:
                touched = np.unique(part.indices)
                means[:, touched] += series.voxels(chunk.start, chunk.stop) @ part[:, touched]
        return means

    means = cube_means(signal)
    if divisor:
        means /= divisor.factor(cube_means(divisor.fit.signal), divisor.fit.baseline @ averaging)
    return response_strength(design.typical, trials, means, sizes)


def _fit(
    context: Context,
    run: str,
    signal: Signal,
    design: Design,
    divisor: Divisor | None,
    pairs: list[Pair],
) -> SignalFit:
    """Voxels are read with the same weights as regions, so a profile is the mean of its map."""
    count = len(design.conditions)
    names: list[str | Pair] = [*design.conditions, *pairs]
    weights = [design.weights(name) for name in names]
    detects_apart = signal.mapped and design.prior is not None
    if detects_apart:
        weights += [design.detection_weights(name) for name in design.conditions]
    # What the typical shape misses is small beside a voxel's noise, so its residuals serve.
    model = Model(design.typical, np.array([*weights, design.estimator[count]]))
    series = open_series(signal.file.path)
    divisor_series = divisor and open_series(divisor.fit.signal.file.path)
    mask = signal.mask.ravel(order="F")
    value, variance = np.full((2, len(weights), mask.size), np.nan, np.float32)
    baseline = np.full(mask.size, np.nan, np.float32)
    with_noise = signal.mapped and bool(design.conditions)
    directions = slow_directions(design.typical) if with_noise else np.empty((0, design.times.size))
    pattern = np.zeros((len(directions), mask.size), np.float16)

    def fit_part(chunk: slice) -> None:
        if not (inside := np.flatnonzero(mask[chunk])).size:
            return
        at = chunk.start + inside
        values = series.voxels(chunk.start, chunk.stop)[:, inside]
        if divisor and divisor_series:
            below = divisor_series.voxels(chunk.start, chunk.stop)[:, inside]
            values = values / divisor.factor(below, divisor.fit.baseline[at])
        fit = model.fit(values)
        rest = fit.effect.value[-1]
        baseline[at] = rest = np.where(rest > 0, rest, np.nan)
        change = fit.effect[:-1].scaled(100 / rest)
        value[:, at], variance[:, at] = change.value, change.variance
        pattern[:, at] = noise_pattern(directions, fit.residuals)

    chunks = _chunks(design, mask.size)
    threads = context.threads(_BYTES_A_SAMPLE * chunks[0].stop * design.times.size)
    with context.progress(f"{run}: fitting {signal.name}", len(chunks)) as advance:
        for _ in ordered_map(fit_part, chunks, threads):
            advance()
    noise = None
    if with_noise:
        np.save(path := context.folder / f"{signal.name}-noise.npy", pattern)
        noise = FileRef.to(path)
    dof = np.broadcast_to(model.dof[: len(weights)].astype(np.float32), value.shape)
    estimates = Estimate(value, variance, dof)
    change = estimates[:count]
    detection = estimates[len(names) :] if detects_apart else change
    differences = {pair: estimates[count + at] for at, pair in enumerate(pairs)}
    return SignalFit(run, signal, design, change, detection, baseline, noise, divisor, differences)
