"""Nodes that turn a session's rim and masks into layers and regions."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from vasopipe.errors import InputError, NotApplicable, about
from vasopipe.interfaces.context import Context
from vasopipe.interfaces.motion import Space
from vasopipe.interfaces.signals import BOLD, VASO, Signal, Signals
from vasopipe.report import references, sections
from vasopipe.report.maps import layers_picture
from vasopipe.steps.anatomy import slice_perpendicularity
from vasopipe.steps.layers import (
    CorticalDepth,
    assign_layers,
    borders_look_swapped,
    cortical_depth,
)
from vasopipe.steps.layers.binning import layer_capacity
from vasopipe.steps.layers.depth import MAX_UPSAMPLED_VOXELS
from vasopipe.steps.layers.fit import REACH_MM, fit_rim
from vasopipe.steps.layers.rim import GM as GM_LABEL
from vasopipe.steps.regions import GM, Grid, Regions, footprint, layer_regions, roi_region
from vasopipe.study.files import FileRef
from vasopipe.study.images import Volume, load_labels, load_mask
from vasopipe.study.names import Entities
from vasopipe.study.settings.anatomy import MAX_UPSAMPLE, Layers, Profiles

RESERVED_ROIS = (GM, "positive", "negative")
_RESERVED_ENDINGS = ("_surface", "_deep", "_unmixed")
_MOST_LABELS = 32
_FINE_MM = 0.3  # a rim coarser than this is refined
_MAX_FINE_VOXELS = 20_000_000


@dataclass(frozen=True)
class Rim:
    """A rim, and the name that messages give it."""

    volume: Volume
    source: str
    drawn: bool = True


@dataclass(frozen=True)
class Cortex:
    """The rim's own (n, 3) GM voxels, and depth on a grid that may be finer.

    `values` is the kind of depth that the layers divide.
    """

    source: str
    voxels: np.ndarray
    affine: np.ndarray
    depth: CorticalDepth
    values: np.ndarray
    n_layers: int

    @property
    def layers(self) -> np.ndarray:
        return assign_layers(self.values, self.n_layers)


def load_rim(context: Context, file: FileRef) -> Rim:
    volume = load_labels(file.path)
    context.warn(*volume.warnings)
    return Rim(volume, str(file.path))


def make_layers(context: Context, entities: Entities, rim: Rim, settings: Layers) -> Cortex:
    labels, affine = rim.volume.data, rim.volume.affine
    voxels = np.argwhere(labels == GM_LABEL).astype(np.int32)
    with about(rim.source), context.progress(f"{entities}: computing layers", 1) as advance:
        depth = _depth(context, rim.volume, voxels, settings)
        n_layers = _layer_count(context, rim.source, depth, settings)
        advance()
    context.warn_about(rim.source, depth.warnings)

    def save(ending: str, values: np.ndarray, fill: float, description: str, units: str) -> None:
        name = entities.output("anat", f"{ending}.nii.gz")
        context.save_image(name, depth.to_volume(values, fill), depth.affine, description, units)

    for metric in ("equivol", "equidist"):
        values = getattr(depth, metric)
        save(f"desc-{metric}_depth", values, np.nan, "Cortical depth: 0 at WM, 1 at CSF.", "ratio")
        layers = assign_layers(values, n_layers)
        save(f"desc-{metric}_dseg", layers, 0, "Layers, 1 being the deepest.", "label")
        names = {layer: f"layer {layer}" for layer in range(1, n_layers + 1)}
        context.save_lookup(entities.output("anat", f"desc-{metric}_dseg.nii.gz"), names)
    save("thickness", depth.thickness, np.nan, "Cortical thickness.", "mm")
    kind = {"equivol": "equi-volume", "equidist": "equi-distant"}[settings.metric]
    context.describe(
        f"The cortex was divided into {n_layers} {kind} layers"
        f"{' (Waehnert et al. 2014)' if settings.metric == 'equivol' else ''}. Profiles are means "
        "of unthresholded, cubically interpolated data. Their 95 % intervals come from the "
        "variation of each layer's mean over time.",
        *([references.WAEHNERT_2014] if settings.metric == "equivol" else []),
    )
    values = getattr(depth, settings.metric)
    return Cortex(rim.source, voxels, affine, depth, values, n_layers)


def _depth(context: Context, rim: Volume, voxels: np.ndarray, settings: Layers) -> CorticalDepth:
    """Depth on the grid asked for, or else on one that is fine enough to fill every layer."""
    compute = partial(cortical_depth, rim.data, rim.affine, threads=context.threads())
    if settings.upsample:
        if len(voxels) * settings.upsample**3 > MAX_UPSAMPLED_VOXELS:
            raise InputError("would have too many voxels once refined. Lower layers.upsample.")
        return compute(upsample=settings.upsample)
    wanted = np.ceil(Grid(rim.shape, rim.affine).voxel_size / _FINE_MM - 0.15).clip(1, 5)
    depth = compute(upsample=(factors := _affordable(voxels, wanted)))
    if not _fills(depth, settings.n_layers):
        more = max(math.ceil(settings.n_layers / layer_capacity(depth)), 2)
        finer = _affordable(voxels, np.minimum(wanted * more, MAX_UPSAMPLE))
        depth = depth if finer == factors else compute(upsample=finer)
    return depth


def _affordable(voxels: np.ndarray, wanted: np.ndarray) -> tuple[int, int, int]:
    """Refine along the axes on which the rim spans several voxels, as far as memory allows."""
    factors = np.ones(3)
    if len(voxels):
        flat = np.ptp(voxels, axis=0) == 0
        factors = np.where(flat & (flat.sum() == 1), 1, wanted)
    while factors.max() > 1 and len(voxels) * factors.prod() > _MAX_FINE_VOXELS:
        factors[np.argmax(factors)] -= 1
    x, y, z = factors.astype(int).tolist()
    return x, y, z


def _fills(depth: CorticalDepth, n_layers: int) -> bool:
    return all(
        np.bincount(assign_layers(values, n_layers), minlength=n_layers + 1)[1:].all()
        for values in (depth.equivol, depth.equidist)
    )


def _layer_count(context: Context, source: str, depth: CorticalDepth, settings: Layers) -> int:
    """The number asked for. The default gives way to a rim that cannot hold it."""
    asked, capacity = settings.n_layers, layer_capacity(depth)
    remedy = "raise or unset layers.upsample" if settings.upsample else "draw a finer rim"
    if _fills(depth, asked):
        if settings.upsample and asked > capacity:
            context.warn(
                f"{source}: {asked} layers are thinner than its voxels, and have holes. Set "
                f"layers.n_layers to {capacity}, or {remedy}."
            )
        return asked
    most = next(count for count in range(min(asked, capacity), 0, -1) if _fills(depth, count))
    if asked != Layers().n_layers:
        raise InputError(
            f"is too small to fill {asked} layers. Set layers.n_layers to {most}, or {remedy}."
        )
    context.warn(
        f"{source}: is too small to fill {asked} layers, so it has {most}. To compare subjects, "
        f"give them all the same layers.n_layers, or {remedy}."
    )
    return most


def gm_regions(context: Context, cortex: Cortex, space: Space, settings: Profiles) -> Regions:
    covered = roi_region(GM, cortex.voxels, cortex.affine, space.grid).shares.sum()
    covered *= abs(np.linalg.det(space.grid.affine))
    share = covered / (len(cortex.voxels) * abs(np.linalg.det(cortex.affine)))
    if not covered:
        raise _misses_slab(cortex.source)
    if share < 0.9:
        context.warn(f"{cortex.source}: only {share:.0%} of its GM lies within the slab.")
    everywhere = np.ones(len(cortex.values), bool)
    return _regions(context, GM, cortex, space, settings, cortex.voxels, everywhere)


def mask_regions(
    context: Context,
    name: str,
    file: FileRef,
    cortex: Cortex | None,
    space: Space,
    settings: Profiles,
) -> Regions:
    """The mask as a whole and, if it has several labels, each as `NAME_LABEL`."""
    if name in RESERVED_ROIS or name.endswith(_RESERVED_ENDINGS):
        raise InputError(
            f"{file.path}: the ROI name {name} is taken by the pipeline. Choose another."
        )
    mask = load_mask(file.path)
    context.warn(*mask.warnings)
    parts = [_mask_regions(context, name, file, mask, cortex, space, settings)]
    labels = load_labels(file.path).data
    values = np.unique(labels[labels > 0]).tolist()
    if len(values) > _MOST_LABELS:
        context.warn(
            f"{file.path.name}: has {len(values)} labels, and is used only as a whole. To get an "
            f"ROI for each, keep at most {_MOST_LABELS}."
        )
    for value in values if 1 < len(values) <= _MOST_LABELS else ():
        own = Volume(labels == value, mask.affine)
        try:
            parts.append(
                _mask_regions(context, f"{name}_{value}", file, own, cortex, space, settings)
            )
        except InputError as reason:
            context.warn(f"Label {value} gets no ROI. {reason}")
    return Regions.join(parts)


def _mask_regions(
    context: Context,
    name: str,
    file: FileRef,
    mask: Volume,
    cortex: Cortex | None,
    space: Space,
    settings: Profiles,
) -> Regions:
    whole = roi_region(name, np.argwhere(mask.data), mask.affine, space.grid)
    if not whole.shares.nnz:
        raise _misses_slab(file.path)
    if cortex is None:
        return whole
    grid = Grid(mask.shape, mask.affine)
    coarse = grid.nearest(mask.data, cortex.voxels, cortex.affine, False)
    fine = grid.nearest(mask.data, cortex.depth.indices, cortex.depth.affine, False)
    if coarse.any():
        return _regions(context, name, cortex, space, settings, cortex.voxels[coarse], fine)
    context.warn(f"{file.path.name}: holds none of the rim's GM, so ROI {name} has no profile.")
    return whole


def _regions(
    context: Context,
    name: str,
    cortex: Cortex,
    space: Space,
    settings: Profiles,
    voxels: np.ndarray,
    fine: np.ndarray,
) -> Regions:
    """An ROI from some of the rim's `voxels`, and its layers from those that `fine` marks."""
    depth, grid, affine = cortex.depth, space.grid, cortex.affine
    indices, layers = depth.indices[fine], cortex.layers[fine]
    where = f"{space.entities.only('sub', 'ses')}, ROI {name}"
    cut = slice_perpendicularity(depth.normals[fine], grid.affine, tolerance=settings.tolerance)
    if settings.perpendicular_only and cut.thick_slices:
        within = f"within {settings.tolerance:g}° of perpendicular to the slices"
        if not cut.mask.any():
            raise InputError(f"{where}: none of its cortex is {within}. Raise profiles.tolerance.")
        indices, layers = indices[cut.mask], layers[cut.mask]
        voxels, affine = indices, depth.affine
        context.show(sections.LAYERS, f"{where}: keeps the {cut.mask.mean():.0%} that is {within}.")
        context.describe(f"Only cortex {within} was used (Huber 2015).", references.HUBER_2015)
    elif settings.perpendicular_only:
        context.warn("profiles.perpendicular_only has no effect, since the slices are not thick.")
    else:
        remedy = "Set profiles.perpendicular_only to leave that cortex out."
        context.warn_about(where, (f"{warning} {remedy}" for warning in cut.warnings))
    whole = roi_region(name, voxels, affine, grid)
    return Regions.join(
        [whole, layer_regions(name, indices, depth.affine, layers, cortex.n_layers, grid)]
    )


def _misses_slab(source: object) -> InputError:
    return InputError(
        f"{source}: lies outside the functional slab. Draw it on an image of this session, such as "
        "the T1-weighted EPI, and save it with that image's header."
    )


def reference_signal(runs: list[Signals], space: Space) -> tuple[Entities, Signal]:
    """VASO, in which WM is bright and CSF dark, or else BOLD; of the reference run if it has it."""
    run = min(runs, key=lambda run: (VASO not in run.by_name, run.entities != space.entities))
    return run.entities, run.by_name.get(VASO) or run.by_name[BOLD]


def check_rim(
    context: Context, entities: Entities, rim: Rim, space: Space, runs: list[Signals]
) -> None:
    """Hold a rim against the functional images, and report its fit."""
    (run, signal), grid = reference_signal(runs, space), space.grid
    labels, affine, is_vaso = rim.volume.data, rim.volume.affine, signal.name == VASO
    drawn = np.argwhere(labels)
    on_rim = np.full(labels.shape, np.nan, np.float32, order="F")
    on_rim[tuple(drawn.T)] = grid.nearest(signal.quality.mean, drawn, affine, np.nan)
    with about(rim.source):
        swapped = borders_look_swapped(labels, affine, on_rim if is_vaso else None)
        fit = fit_rim(labels, affine, signal.quality.mean, grid, is_vaso and not swapped)
    if swapped:
        remedy = "Label 1 belongs on the CSF side and 2 on the WM side."
        context.warn(
            f"{rim.source}: its borders look swapped, which would turn the profiles upside down. "
            f"{remedy if rim.drawn else 'Check that the T1 map is one, and not T1-weighted.'}"
        )
    if fit is None:
        raise NotApplicable
    image = f"the mean {signal.name.upper()} image of {run}"
    remedy = "Draw it on this session's images, and save it with their header."
    remedy = remedy if rim.drawn else "Look at it in the report, and correct it."
    if fit.misplaced:
        context.warn(
            f"{rim.source}: the rim does not fit the functional images: it is {fit.offset:.1f} mm "
            f"off the borders in {image}, so its layers hold the wrong tissue. {remedy}"
        )
    elif not fit.clear:
        context.warn(
            f"{rim.source}: the rim does not fit the functional images at any offset up to "
            f"{REACH_MM:g} mm, or {image} has too little contrast to tell. {remedy}"
        )
    offset = fit.offset if fit.clear else np.nan
    row = {"offset_mm": offset, "agreement": fit.agreement, "best_agreement": fit.best_agreement}
    context.save_table(
        entities.output("anat", "desc-rimfit_stats.tsv"),
        pd.DataFrame([row]),
        f"How far the rim is from where it fits {image} best, and the share of its border with the "
        "expected contrast, as it lies and there. Chance is a half.",
        "offset_mm: mm; agreement: ratio",
    )
    distance = f"{offset:.1f} mm" if fit.clear else "an unknown distance"
    context.show(
        sections.LAYERS,
        f"{entities}: the rim lies {distance} from its best rigid fit to {image}, and "
        f"{fit.agreement:.0%} of its border has the expected contrast.",
    )


def show_layers(
    context: Context, entities: Entities, cortex: Cortex, space: Space, runs: list[Signals]
) -> None:
    (run, signal), grid, depth = reference_signal(runs, space), space.grid, cortex.depth
    layers, fine = depth.to_volume(cortex.layers, 0), Grid(depth.shape, depth.affine)
    focus = footprint(cortex.voxels, cortex.affine, grid)
    if focus.any():
        picture = partial(
            layers_picture,
            f"{entities}_desc-layers",
            signal.backdrop,
            grid.affine,
            focus,
            lambda points: fine.nearest(layers, points, grid.affine, 0),
            cortex.n_layers,
            f"{entities}: layers over the mean {signal.name.upper()} image of {run}. The median "
            f"thickness is {np.nanmedian(depth.thickness):.1f} mm.",
        )
        context.show(sections.LAYERS, picture)
