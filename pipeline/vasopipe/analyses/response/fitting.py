"""The node that fits a run's model to every voxel of its signals."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from vasopipe.analyses.preprocess.signals import Signal, Signals
from vasopipe.analyses.response.modelling import RunModel, voxel_chunks
from vasopipe.analyses.response.settings import Glm
from vasopipe.engine.context import Context
from vasopipe.errors import InputError
from vasopipe.parallel import ordered_map
from vasopipe.steps.clusters import noise_pattern, slow_directions
from vasopipe.steps.design import Design, Pair, Trials, pairs_among
from vasopipe.steps.estimate import Estimate
from vasopipe.steps.glm import Glm as Model
from vasopipe.steps.shapes.leak import MissedResponse
from vasopipe.study.files import FileRef
from vasopipe.study.images import open_series
from vasopipe.study.names import Entities, natural_key

_BYTES_A_SAMPLE = 64
_MOST_MAPPED = 3  # conditions whose pairs are mapped without being asked for


@dataclass(frozen=True)
class Divisor:
    """The series that a ratio was divided by, its (voxel,) rest, and what interpolation missed."""

    file: FileRef
    baseline: np.ndarray
    missed: MissedResponse


@dataclass(frozen=True)
class SignalFit:
    """One signal's fit, with voxels in Fortran order and NaN for those that cannot be fitted.

    Attributes
    ----------
    change : (condition, voxel) plateaus, in percent of `baseline`
    detection : the same with the typical shape, which shows more surely whether a voxel responds.
        It is None where the shape is fixed anyway, or the signal is not mapped.
    noise : a NumPy file with the residuals' pattern, for a mapped signal with conditions
    differences : the changes of pairs of conditions
    """

    run: str
    signal: Signal
    design: Design
    change: Estimate
    detection: Estimate | None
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


def fit_run(
    context: Context, model: RunModel, contradictions: dict[Entities, str], settings: Glm
) -> RunFit:
    """`contradictions` has the errors of the runs whose contrasts seem exchanged."""
    signals = model.signals
    if signals.entities in contradictions:
        raise InputError(contradictions[signals.entities])
    fits: dict[str, SignalFit] = {}
    for name, design in model.designs.items():
        signal, divisor = signals.by_name[name], None
        if signal.divisor and name in model.missed:
            below = fits[signal.divisor]
            divisor = Divisor(below.signal.file, below.baseline, model.missed[name])
        pairs = mapped_pairs(design.conditions, settings) if signal.mapped else []
        fits[name] = _fit(context, str(signals.entities), signal, design, divisor, pairs)
    in_order = {name: fits[name] for name in signals.by_name}
    return RunFit(signals, model.trials, in_order, model.follows)


def mapped_pairs(conditions: Collection[str], settings: Glm) -> list[Pair]:
    return pairs_among(sorted(conditions, key=natural_key), settings.contrasts, _MOST_MAPPED)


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
    divisor_series = divisor and open_series(divisor.file.path)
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
            values = values / (1 + divisor.missed.of(below / divisor.baseline[at] - 1))
        fit = model.fit(values)
        rest = fit.effect.value[-1]
        baseline[at] = rest = np.where(rest > 0, rest, np.nan)
        change = fit.effect[:-1].scaled(100 / rest)
        value[:, at], variance[:, at] = change.value, change.variance
        pattern[:, at] = noise_pattern(directions, fit.residuals)

    chunks = voxel_chunks(design.times.size, mask.size)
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
    detection = estimates[len(names) :] if detects_apart else None
    differences = {pair: estimates[count + at] for at, pair in enumerate(pairs)}
    return SignalFit(run, signal, design, change, detection, baseline, noise, divisor, differences)
