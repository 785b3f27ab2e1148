"""Calibrated BOLD (Huber 2015, Eq. 2.36, 2.37), for regions and for voxels.

All changes are in percent. The vascular change is that of CBV, or of CBF if `from_cbf`.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from vasopipe.models.davis import DavisExponents, cbv_from_cbf, davis_cmro2, davis_m
from vasopipe.steps.estimate import Bounded, Estimate
from vasopipe.steps.regions import GM, Regions

M, DCMRO2 = "m_pct", "dcmro2_pct"
_MIN_Z = 2.0  # of a voxel's two responses to hypercapnia, one of which is divided by
_RANGES = {
    "alpha_total": (0.28, 0.5),
    "alpha_venous": (0.1, 0.3),
    "beta": (0.9, 1.5),
    "cbv_rest": (0.035, 0.075),
}


@dataclass(frozen=True)
class Calibrator:
    """The Davis model for one task.

    `echo_ratio` is the task's echo time over that at which M is measured or `assumed_m` holds.
    `cbv_scale` multiplies every CBV change, as another resting CBV would.
    """

    exponents: DavisExponents = field(default_factory=DavisExponents)
    from_cbf: bool = False
    echo_ratio: float = 1.0
    assumed_m: float | None = None
    cbv_scale: float = 1.0

    def m(self, changes: np.ndarray) -> np.ndarray:
        """M at the task's echo time, from (..., 2 or more) changes that start with the BOLD and the
        vascular change under hypercapnia. NaN unless both are increases."""
        if self.assumed_m:
            return np.full(changes.shape[:-1], self.assumed_m * self.echo_ratio)
        rises = np.where(changes[..., :2] > 0, changes[..., :2], np.nan)
        return self.echo_ratio * davis_m(rises[..., 0], self._cbv(rises[..., 1]), self.exponents)

    def dcmro2(self, changes: np.ndarray) -> np.ndarray:
        """ΔCMRO2, from changes as for `m` that end with the task's BOLD and vascular change."""
        bold, cbv = changes[..., -2], self._cbv(changes[..., -1])
        return 100 * (davis_cmro2(bold, self.m(changes), cbv, self.exponents) - 1)

    def variants(self, cbv_rest: float) -> list[tuple[str, float, bool, "Calibrator"]]:
        """Each constant over its plausible range: name, value, whether it is in use, and model.

        The CBF forms hold neither resting CBV nor the exponent of total CBV.
        """
        variants = []
        for name, used in (vars(self.exponents) | {"cbv_rest": cbv_rest}).items():
            if self.from_cbf and name in ("alpha_total", "cbv_rest"):
                continue
            for value in np.union1d(np.linspace(*_RANGES[name], 9).round(4), [used]).tolist():
                if name == "cbv_rest":
                    other = replace(self, cbv_scale=cbv_rest / value)
                else:
                    other = replace(self, exponents=replace(self.exponents, **{name: value}))
                variants.append((name, value, value == used, other))
        return variants

    def _cbv(self, change: np.ndarray) -> np.ndarray:
        if self.from_cbf:
            return cbv_from_cbf(1 + change / 100, self.exponents)
        return 1 + self.cbv_scale * change / 100


@dataclass(frozen=True)
class Screened:
    """A map that is NaN in excluded voxels, and the mask of those for each reason."""

    values: np.ndarray
    excluded: dict[str, np.ndarray]

    def without(self, reason: str, where: np.ndarray) -> "Screened":
        """Exclude more voxels. Each counts under the first reason that applies."""
        for earlier in self.excluded.values():
            where = where & ~earlier
        return Screened(np.where(where, np.nan, self.values), self.excluded | {reason: where})


def m_map(
    model: Calibrator, bold: Estimate, vascular: Estimate, inflow: np.ndarray, max_m: float
) -> Screened:
    """M in the voxels that clearly respond to hypercapnia, from maps of their changes."""
    m = model.m(np.stack([bold.value, vascular.value], axis=-1))
    return (
        Screened(m, {})
        .without("no_signal_or_gm", np.isnan(bold.value + vascular.value))
        .without("inflow", inflow)
        .without("weak_hypercapnia", ~(np.minimum(bold.z(), vascular.z()) > _MIN_Z))
        .without("m_too_large", ~(m <= max_m))
    )


def dcmro2_map(model: Calibrator, m: Screened, bold: Estimate, vascular: Estimate) -> Screened:
    """ΔCMRO2 from a map of M at the task's echo time, and maps of the task's changes."""
    unit = replace(model, assumed_m=1.0, echo_ratio=1.0)
    dcmro2 = unit.dcmro2(np.stack([bold.value / m.values, vascular.value], axis=-1))
    return (
        Screened(dcmro2, m.excluded)
        .without("no_task_signal_or_gm", np.isnan(bold.value + vascular.value))
        .without("outside_model", np.isnan(dcmro2))
    )


def purest_voxels(regions: Regions, gm_fraction: np.ndarray | None, least: float) -> Regions:
    """The regions with each whole ROI cut down to voxels with the `least` fraction of GM, or to its
    purer half if that is more. Layers stay as they are.

    WM and CSF dilute CBV and BOLD unequally, and the model is not linear. With no `gm_fraction`,
    the part of a voxel that the ROI `gm` fills stands in for it.
    """
    whole = {region.roi: at for at, region in enumerate(regions.labels) if not region.layer}
    if gm_fraction is not None:
        purity = np.nan_to_num(gm_fraction).ravel(order="F")
    elif GM in whole:
        purity = regions.shares[[whole[GM]]].toarray()[0]
    else:
        return regions
    return regions.changed(lambda version: _purest(version, purity, least))


def _purest(regions: Regions, purity: np.ndarray, least: float) -> Regions:
    weights, shares = (sparse.csr_array(x, copy=True) for x in (regions.weights, regions.shares))
    for matrix in (weights, shares):
        for at in (at for at, region in enumerate(regions.labels) if not region.layer):
            row = slice(*matrix.indptr[at : at + 2])
            if (own := purity[matrix.indices[row]]).size:
                matrix.data[row] *= own >= min(least, np.median(own)) - 1e-6
        matrix.eliminate_zeros()
    return replace(regions, weights=weights, shares=shares)


def voxel_mean(image: np.ndarray, regions: Regions, by_roi: Bounded) -> Bounded:
    """Each region's mean over its voxels. The interval joins their scatter with the ROI-wise
    interval, which holds the noise that they share."""
    values = image.ravel(order="F")
    weights = regions.shares[:, np.flatnonzero(known := np.isfinite(values))]
    total = weights.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = weights @ values[known] / total
        count = total**2 / (weights**2).sum(axis=1)
        spread = np.maximum(weights @ values[known] ** 2 / total - mean**2, 0)
        half = ndtri(0.975) * np.sqrt(spread / np.where(count > 1.5, count - 1, np.nan))
    return Bounded(
        mean,
        mean - np.hypot(half, by_roi.value - by_roi.low),
        mean + np.hypot(half, by_roi.high - by_roi.value),
    )
