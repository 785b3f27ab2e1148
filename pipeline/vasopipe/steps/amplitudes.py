"""Amplitudes over runs, with errors that allow for responses that vary between blocks and runs.

The amplitude is that of least squares. Its variance is the noise's, plus whatever the blocks
scatter by beyond their noise. From four runs on, it is at least what the runs' scatter shows. The
degrees of freedom fall towards those of the blocks or runs as their part of the variance grows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from vasopipe.steps.design import Design, Pair
from vasopipe.steps.estimate import Estimate, combine
from vasopipe.steps.glm import Glm
from vasopipe.steps.response import HYPERCAPNIA

MIN_RUNS = 4
_SLIGHT = 0.03  # of the amplitude
_LEAST_DOF = 2.5
_PRIOR_DOF = 4  # what the noise counts for against blocks that scatter less than it predicts
Name = str | Pair


class BlockModel:
    """A run's model whose effects are the amplitudes of `names`, then the blocks' deviations.

    Each deviation is a contrast of unit length between the blocks of the condition in `owners`,
    and counts by its `trust`. `loadings` are (name, condition): how much of the variance between
    a condition's blocks an amplitude takes on.
    """

    def __init__(self, design: Design, pairs: Sequence[Pair] = ()) -> None:
        count, blocks = len(design.conditions), design.blocks
        wanted: list[Name] = [*design.conditions, *pairs]
        found = {name: design.weights(name) for name in wanted}
        own = {name: weights for name, weights in found.items() if weights is not None}
        self.names, weights = list(own), np.array(list(own.values()))
        self.precision = 1 / (weights**2).sum(axis=1)
        self.loadings = np.zeros((len(own), count))
        self.conditions, self.varying = design.conditions, bool(blocks)
        deviations, owners, trust, wide = [], [], [], _wide(design)
        ends = np.cumsum([each.shape[1] for each in blocks]) if wide is not design else ()
        for at, end in enumerate(ends):
            single = wide.estimator[end - blocks[at].shape[1] : end]
            _, noise, axes = np.linalg.svd(single - single.mean(axis=0), full_matrices=False)
            if len(noise := noise[:-1]):
                deviations += list(noise[:, None] * axes[:-1])
                owners += [at] * len(noise)
                trust += list(1 / (noise**2 + np.median(noise**2)))
            if design.conditions[at] != HYPERCAPNIA:
                self.loadings[:, at] = ((weights @ blocks[at]) ** 2).sum(axis=1)
        self.owners, self.trust = np.array(owners, int), np.array(trust)
        self.glm = Glm(wide, np.vstack([weights, *deviations]))

    def trust_in(self, condition: str) -> np.ndarray:
        """The weight of each deviation in the scatter of one condition's blocks."""
        own = np.array([self.conditions[at] == condition for at in self.owners], bool)
        return self.trust * own


def _wide(design: Design) -> Design:
    """The design with a column for each block, if it can tell them apart."""
    if not design.blocks:
        return design
    matrix = np.column_stack([*design.blocks, design.matrix[:, len(design.conditions) :]])
    extra = matrix.shape[1] - design.matrix.shape[1]
    if design.dof - extra < 6 or np.linalg.matrix_rank(matrix, rtol=1e-6) < matrix.shape[1]:
        return design
    return Design(matrix, ("",) * (len(design.conditions) + extra), design.times)


def blocks_dof(trusts: Sequence[np.ndarray]) -> float:
    """The degrees of freedom of a weighted mean of squared deviations."""
    trust = np.concatenate(trusts)
    return float(trust.sum() ** 2 / (trust**2).sum())


def widened(estimate: Estimate, excess: np.ndarray, dof: float | np.ndarray) -> Estimate:
    """An estimate with more variance, where the `excess`, which has these `dof`, is positive."""
    excess = np.fmax(excess, 0)
    share = excess / np.maximum(estimate.variance + excess, 1e-300)
    with np.errstate(divide="ignore"):
        blended = 1 / (share / dof + (1 - share) / estimate.dof)
    return Estimate(estimate.value, estimate.variance + excess, blended)


@dataclass(frozen=True)
class Pooled:
    """The amplitudes of m series in several runs: each run's model, and its (effect, m) fit."""

    models: Sequence[BlockModel]
    effects: Sequence[Estimate]

    @classmethod
    def fit(cls, runs: Sequence[tuple[Design, np.ndarray]], pairs: Sequence[Pair] = ()) -> "Pooled":
        """From each run's design and (time, m) series."""
        runs = [run for run in runs if run[0].conditions]
        models = [BlockModel(design, pairs) for design, _ in runs]
        return cls(models, [m.glm.fit(run[1]).effect for m, run in zip(models, runs, strict=True)])

    @property
    def conditions(self) -> set[str]:
        return {name for model in self.models for name in model.conditions}

    def noise_only(self, name: Name) -> Estimate:
        """As fixed effects: the error of the mean of just these blocks."""
        if not (runs := self._runs(name)):
            return self._apart(self.noise_only(name[0]), self.noise_only(name[1]))
        return combine([effect for _, effect, _ in runs], [weight for *_, weight in runs])

    def estimate(self, name: Name) -> Estimate:
        """A pair is compared within the runs that have both, or else between runs."""
        if not (runs := self._runs(name)):
            return self._apart(self.estimate(name[0]), self.estimate(name[1]))
        result = self._over_blocks(name)
        if len(runs) >= MIN_RUNS and self.models[0].varying:
            scatter, count = self._scatter(name)
            excess = np.where(count >= MIN_RUNS, scatter - result.variance, 0)
            result = widened(result, excess, np.maximum(count - 1, 1))
        return result

    def agreement(self, name: str) -> np.ndarray:
        """The p-value of the runs' scatter, given that of their blocks; NaN for a single run.

        It is 1 for a scatter so small that moving the head between the runs would explain it.
        """
        (scatter, count), within = self._scatter(name), self._over_blocks(name)
        with np.errstate(divide="ignore", invalid="ignore"):
            p = special.fdtrc(count - 1, within.dof, scatter / within.variance)
        return np.where(scatter * count < (_SLIGHT * within.value) ** 2, 1, p)

    @staticmethod
    def _apart(first: Estimate, second: Estimate) -> Estimate:
        return combine([first, second.scaled(-1)], [1, 1]).scaled(
            2 + 0 * first.value * second.value
        )

    def _runs(self, name: Name) -> list[tuple[BlockModel, Estimate, float]]:
        return [
            (model, effect[at], model.precision[at])
            for model, effect in zip(self.models, self.effects, strict=True)
            if name in model.names
            for at in [model.names.index(name)]
        ]

    def _shares(self, name: Name) -> np.ndarray:
        """The (run, m) part that each run has in the mean."""
        weights = np.array([w * np.isfinite(effect.value) for _, effect, w in self._runs(name)])
        return weights / np.maximum(weights.sum(axis=0), 1e-300)

    def _scatter(self, name: Name) -> tuple[np.ndarray, np.ndarray]:
        """The variance of the mean that the runs' scatter implies, and their number."""
        values, shares = np.array([x.value for _, x, _ in self._runs(name)]), self._shares(name)
        squares = np.nansum(shares * (values - np.nansum(shares * values, axis=0)) ** 2, axis=0)
        count = np.isfinite(values).sum(axis=0)
        return squares / np.where(count > 1, count - 1, np.nan), count

    def _over_blocks(self, name: Name) -> Estimate:
        result = self.noise_only(name)
        for condition, (between, dof) in self._between_blocks.items():
            loading = sum(
                share**2
                * model.loadings[model.names.index(name), model.conditions.index(condition)]
                for (model, *_), share in zip(self._runs(name), self._shares(name), strict=True)
                if condition in model.conditions
            )
            # Were scatter below the noise's ignored, intervals would be too wide on the whole.
            short = np.clip(loading * between, -result.variance, 0) * dof / (dof + _PRIOR_DOF)
            result = widened(
                replace(result, variance=result.variance + short), loading * between, dof
            )
        return result

    @cached_property
    def _between_blocks(self) -> dict[str, tuple[np.ndarray, float]]:
        """The variance of each condition's true amplitudes within runs, and its dof.

        One with few blocks is taken to vary as all conditions do.
        """
        parts = [x[len(model.names) :] for model, x in zip(self.models, self.effects, strict=True)]
        excess, found = np.vstack([part.value**2 - part.variance for part in parts]), {}
        for condition in sorted(self.conditions):
            trusts = [model.trust_in(condition) for model in self.models]
            if not np.concatenate(trusts).any() or blocks_dof(trusts) < _LEAST_DOF:
                trusts = [model.trust for model in self.models]
            if (trust := np.concatenate(trusts)).any():
                total = np.maximum(trust @ np.isfinite(excess), 1e-300)
                found[condition] = trust @ np.nan_to_num(excess) / total, blocks_dof(trusts)
        return found
