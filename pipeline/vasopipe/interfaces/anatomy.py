"""Nodes that bring T1 into a session's space, and make tissue fractions and a rim of it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vasopipe.errors import AnalysisError, InputError, NotApplicable, about
from vasopipe.interfaces.context import Context
from vasopipe.interfaces.layers import Rim, reference_signal
from vasopipe.interfaces.motion import Space
from vasopipe.interfaces.resampling import Aligned
from vasopipe.interfaces.signals import Signals
from vasopipe.models.tissue import TissueParameters, tissue_parameters
from vasopipe.report import references, sections
from vasopipe.report.maps import Panel, maps_picture, rim_picture
from vasopipe.steps import anatomy
from vasopipe.steps.anatomy import placement
from vasopipe.steps.contrast_link import voxels_apart
from vasopipe.steps.layers.rim import GM as GM_LABEL
from vasopipe.steps.motion import resample
from vasopipe.steps.regions import SURFACE_BLOOD, Grid, Regions, footprint, split_by_csf
from vasopipe.study.anatomy import RIM_ENDING, drawn_rim_path, open_session_inversions
from vasopipe.study.config import Tissue
from vasopipe.study.images import Volume, load_volume
from vasopipe.study.names import Entities
from vasopipe.study.run import NULLED, ImageFile, Notes, Run
from vasopipe.study.settings.anatomy import Anatomy
from vasopipe.study.sidecar import Sidecar

_KNOWN_FIELDS = (7.0, 3.0)
_FAR_VOXELS = 3.0
_MOSTLY = 0.5
_TOO_COARSE_MM = 1.5  # from here on, finding no ribbon is no fault of the images
_MILLISECONDS_ABOVE = 30


@dataclass(frozen=True)
class Relaxation:
    """T1 in seconds on the functional grid, or on a subdivision of it if the anatomy is finer."""

    source: str
    grid: Grid
    t1: np.ndarray
    field_strength: float | None
    fit: anatomy.T1Fit | None = None
    echo_time: float | None = None


def fit_inversions(
    context: Context,
    entities: Entities,
    files: tuple[ImageFile, ...],
    space: Space,
    settings: Anatomy,
) -> Relaxation:
    first, source = files[0].image.path, f"{entities}, IRT1"
    found = open_session_inversions(files, settings)
    with about(first), context.progress(f"{entities}: mapping T1", 1) as advance:
        protocol = anatomy.InversionProtocol.of(found.inversion_times, found.repetition_times)
        images, affine = placement.near_slab(found.images(), found.series[0].affine, space.grid)
        grid = placement.subdivided(space.grid, Grid(images.shape[:3], affine))
        if settings.align:
            aligned = anatomy.align_inversion_images(
                images,
                affine,
                protocol,
                reference=_onto(space.template, space.grid.affine, grid),
                reference_affine=grid.affine,
                threads=context.threads(),
            )
            images, protocol = aligned.images, aligned.protocol
            _report_shift(context, source, space, aligned.transforms, aligned.warnings)
        else:
            volumes = [_onto(image, affine, grid) for image in np.moveaxis(images, 3, 0)]
            images = np.abs(np.stack(volumes, axis=3))
        efficiency = settings.inversion_efficiency
        fit = anatomy.fit_t1(images, protocol, efficiency=efficiency, threads=context.threads())
        advance()
    context.warn_about(source, found.warnings + fit.warnings)
    if found.repetition_times is None:
        context.warn(
            f"{source}: the time between inversions can be set as anatomy.repetition_time."
        )
    maps = {
        "T1map": (fit.t1, "T1; NaN without signal or a valid fit.", "s"),
        "M0map": (fit.m0, "Signal at full relaxation.", "arbitrary"),
        "desc-inversion_efficiency": (fit.efficiency, "Inversion efficiency; 1 is full.", "ratio"),
        "desc-t1fit_residual": (fit.residual, "RMS residual of the T1 fit.", "arbitrary"),
    }
    times = fit.protocol.inversion_times
    for ending, (data, meaning, units) in maps.items():
        name = entities.output("anat", f"{ending}.nii.gz")
        context.save_image(name, data, grid.affine, meaning, units, InversionTimes=times)
    panels = [
        Panel("T1 (s)", fit.t1, "magma"),
        Panel("M0", fit.m0),
        Panel("Inversion efficiency", fit.efficiency, "viridis", 0.5, 1.05),
        Panel("Residual", fit.residual, low=0),
    ]
    caption = f"{entities}: fitted to {len(found.inversion_times)} images at {len(times)} TIs."
    name = f"{entities}_desc-t1"
    context.show(sections.ANATOMY, partial(maps_picture, name, panels, grid.affine, caption))
    context.describe(
        f"T1 was fitted to magnitude inversion-recovery images at {len(times)} inversion times, "
        "with the polarity restored and the inversion efficiency "
        f"{'fixed' if efficiency else 'fitted'} (Huber 2015).",
        references.HUBER_2015,
    )
    return Relaxation(source, grid, fit.t1, _field(files[0]), fit, found.echo_time)


def load_t1_map(
    context: Context,
    entities: Entities,
    file: ImageFile,
    space: Space,
    signals: list[Signals] | None,
    settings: Anatomy,
) -> Relaxation:
    """The map is aligned with the mean VASO image, which has its contrast and no receive field."""
    path, volume = file.image.path, load_volume(file.image.path)
    reference = reference_signal(signals, space)[1].quality.mean if signals else space.template
    context.warn(*volume.warnings)
    with about(path), context.progress(f"{entities}: placing the T1 map", 1) as advance:
        t1, affine = placement.near_slab(volume.data, volume.affine, space.grid)
        grid, transform = placement.subdivided(space.grid, Grid(t1.shape, affine)), np.eye(4)
        if settings.align:
            found = placement.locate_t1_map(t1, affine, reference, space.grid.affine)
            transform = found.transform
            _report_shift(context, path.name, space, transform[None], found.warnings)
        t1 = placement.move_t1_map(t1, affine, transform, grid)
        # Some sequences fill the air with noise, which would pass for tissue.
        t1[~placement.head_mask(_onto(space.template, space.grid.affine, grid))] = np.nan
        if not np.isfinite(t1).any():
            raise InputError("has no value within the functional slab. Check its position.")
        advance()
    if np.nanmedian(t1) > _MILLISECONDS_ABOVE:
        context.warn(f"{path.name}: was read as milliseconds. BIDS asks for seconds.")
        t1 /= 1000
    name = entities.output("anat", "T1map.nii.gz")
    context.save_image(name, t1, grid.affine, "The study's T1 map in the runs' space.", "s")
    caption = f"{path.name} in the runs' space. Differences of distortion are not corrected."
    name, panels = f"{entities}_desc-t1", [Panel("T1 (s)", t1, "magma")]
    panels += [Panel("Functional reference", _onto(reference, space.grid.affine, grid))]
    context.show(sections.ANATOMY, partial(maps_picture, name, panels, grid.affine, caption))
    return Relaxation(str(path), grid, t1, _field(file))


def _onto(volume: np.ndarray, affine: np.ndarray, grid: Grid) -> np.ndarray:
    if volume.shape == grid.shape and np.allclose(affine, grid.affine, atol=1e-4):
        return volume
    return resample(volume, affine, np.eye(4), target_affine=grid.affine, target_shape=grid.shape)


def _field(file: ImageFile) -> float | None:
    return Sidecar(file, Notes()).number("MagneticFieldStrength")


def _report_shift(
    context: Context, source: str, space: Space, transforms: np.ndarray, doubts: tuple[str, ...]
) -> None:
    grid = space.grid
    shift = np.median([voxels_apart(one, np.eye(4), grid.shape, grid.affine) for one in transforms])
    context.warn_about(source, doubts)
    said = f"{source}: moved by {shift:.2f} functional voxels to match {space.entities}."
    context.show(sections.ANATOMY, said)
    if shift > _FAR_VOXELS:
        context.warn(f"{said} Check it in the report; anatomy.align switches this off.")


def segment_tissues(
    context: Context, entities: Entities, relaxation: Relaxation, run: Run | None, tissue: Tissue
) -> anatomy.TissueFractions:
    """Volume fractions on the grid of `relaxation`."""
    field = (run.acquisition.field_strength if run else None) or relaxation.field_strength
    overrides = tissue.model_dump(exclude_none=True)
    with about(relaxation.source), context.progress(f"{entities}: finding tissues", 1) as advance:
        try:
            constants = tissue_parameters(field, overrides) if field else None
        except InputError:
            constants = None
        if constants:
            fractions = _fractions(relaxation, constants, relaxation.echo_time)
        else:
            fractions = _without_constants(relaxation, field, overrides)
        if fractions.stray > _MOSTLY:
            raise InputError(
                f"{fractions.stray:.0%} of the slab has a T1 that fits no brain tissue. Give a "
                "quantitative T1 map, not a T1-weighted image, or set anatomy.source to none."
            )
        advance()
    context.warn_about(relaxation.source, fractions.warnings)
    pure = dict(zip(("WM", "GM", "CSF"), fractions.pure_t1, strict=True))
    volumes = {"GM": fractions.gm, "WM": fractions.wm, "CSF": fractions.csf}
    affine = relaxation.grid.affine
    for label, data in volumes.items():
        name = entities.output("anat", f"label-{label}_probseg.nii.gz")
        meaning = f"Volume fraction of {label}."
        context.save_image(name, data, affine, meaning, "ratio", PureTissueT1=pure)
    panels = [Panel(label, data, "gray", 0, 1) for label, data in volumes.items()]
    caption = (
        f"{entities}: volume fractions. Pure WM has a T1 of {pure['WM']:.2f} s here, and pure GM "
        f"of {pure['GM']:.2f} s; that of CSF is assumed to be {pure['CSF']:g} s."
    )
    name = f"{entities}_desc-fractions"
    context.show(sections.ANATOMY, partial(maps_picture, name, panels, affine, caption))
    context.describe("Each voxel's T1 was read as a mixture of GM with either WM or CSF.")
    context.announce(f"{entities}: T1 and tissue fractions")
    return fractions


def _fractions(
    relaxation: Relaxation, tissue: TissueParameters, echo_time: float | None
) -> anatomy.TissueFractions:
    if relaxation.fit is None:
        return anatomy.fractions_from_t1(relaxation.t1, tissue)
    return anatomy.fractions_from_fit(relaxation.fit, tissue, echo_time=echo_time)


def _without_constants(
    relaxation: Relaxation, field: float | None, overrides: dict[str, float]
) -> anatomy.TissueFractions:
    """The constants only start the search for the histogram's peaks, so try each field's."""
    tried = []
    for known in _KNOWN_FIELDS:
        tissue = tissue_parameters(known, overrides)
        found = _fractions(relaxation, tissue, None)
        tried.append((len(found.warnings), abs(np.log(found.pure_t1[1] / tissue.t1_gm)), found))
    best = min(range(len(tried)), key=lambda index: tried[index][:2])
    cause, remedy = "nothing gives the field strength", "acquisition.field_strength"
    if field:
        cause = f"there are no constants for {field:g} T"
        remedy = "tissue.t1_blood, tissue.t1_gm and tissue.t1_wm"
    fractions = tried[best][2]
    note = (
        f"{cause}. The T1 histogram is most like that of {_KNOWN_FIELDS[best]:g} T, and puts WM at "
        f"{fractions.pure_t1[0]:.2f} s and GM at {fractions.pure_t1[1]:.2f} s, which were used. "
        f"Look at the fractions, or set {remedy}."
    )
    return replace(fractions, warnings=(note, *fractions.warnings))


def functional_fractions(
    context: Context, fine: anatomy.TissueFractions, space: Space
) -> anatomy.TissueFractions:
    """The volume fractions on the functional grid."""
    gm, wm, csf = (placement.block_means(x, space.grid.shape) for x in (fine.gm, fine.wm, fine.csf))
    return anatomy.TissueFractions(gm, wm, csf, fine.pure_t1)


def measure_gm_signal(
    context: Context, entities: Entities, runs: list[Aligned], fractions: anatomy.TissueFractions
) -> np.ndarray:
    """GM's share of each voxel's nulled signal, in the first VASO run of a task."""
    run = next((run for run in runs if NULLED in run.run.contrasts), None)
    if run is None:
        raise NotApplicable
    signals = placement.tissue_signals(
        run.stream(NULLED).quality.mean, fractions, run.grid.voxel_size
    )
    if signals is None:
        raise NotApplicable(
            f"{entities}: too little of the slab has GM by its T1 to scale dcbv_pct with. Look at "
            "the fractions."
        )
    wm, csf = signals
    share = anatomy.gm_signal_fraction(fractions, gm=1.0, wm=wm, csf=csf)
    context.save_image(
        entities.output("func", "label-GM_desc-signal_probseg.nii.gz"),
        share,
        run.grid.affine,
        "GM's share of the nulled signal, which scales dcbv_pct.",
        "ratio",
        SignalOverGM={"WM": round(wm, 3), "CSF": round(csf, 3)},
    )
    context.show(
        sections.ANATOMY,
        f"{entities}: in the mean nulled image, WM has {wm:.2f} and CSF {csf:.2f} times the signal "
        "of GM. These measured values and the fractions give the GM signal fraction in dcbv_pct.",
    )
    return share


def make_rim(
    context: Context, entities: Entities, relaxation: Relaxation, fractions: anatomy.TissueFractions
) -> Rim:
    source, affine = f"{entities}, automatic rim", relaxation.grid.affine
    with about(source), context.progress(f"{entities}: finding the rim", 1) as advance:
        try:
            rim = anatomy.automatic_rim(fractions, affine)
        except AnalysisError as error:
            if (size := np.median(relaxation.grid.voxel_size)) < _TOO_COARSE_MM:
                raise
            reason = f"{entities}: voxels of {size:.1f} mm are too large for an automatic rim."
            raise NotApplicable(f"{reason} There are no layers.") from error
        advance()
    context.warn_about(source, rim.warnings)
    name, backdrop = (entities.output("anat", x) for x in (RIM_ENDING, "desc-rim_backdrop.nii.gz"))
    meaning = "Automatic rim: 1 CSF side, 2 WM side, 3 GM."
    context.save_image(name, rim.labels, rim.affine, meaning, "label")
    context.save_lookup(name, {1: "CSF side", 2: "WM side", 3: "Grey matter"})
    t1 = _onto(relaxation.t1, affine, Grid(rim.labels.shape, rim.affine))
    context.save_image(backdrop, t1, rim.affine, "T1 on the rim's grid, to edit it by.", "s")
    context.show(
        sections.ANATOMY,
        f"{entities}: no rim was drawn, so one was made from the fractions. Look at it before you "
        f"use the profiles. To correct it, open {backdrop} in ITK-SNAP or FSLeyes with {name} as "
        f"its segmentation, save the result in the study as {drawn_rim_path(entities)}, and repeat "
        "the command. A drawn rim always wins.",
    )
    context.describe("The cortical ribbon was delineated automatically from these fractions.")
    return Rim(Volume(rim.labels, rim.affine, ()), source, drawn=False)


def show_rim(
    context: Context, entities: Entities, rim: Rim, space: Space, relaxation: Relaxation | None
) -> None:
    labels, affine = rim.volume.data, rim.volume.affine
    grid = relaxation.grid if relaxation else space.grid
    panels = [Panel("Functional reference", _onto(space.template, space.grid.affine, grid))]
    if relaxation:
        panels.insert(0, Panel("T1", relaxation.t1, high=1.8 * np.nanmedian(relaxation.t1)))
    focus = footprint(np.argwhere(labels == GM_LABEL), affine, grid)
    picture = partial(
        rim_picture,
        f"{entities}_desc-rim",
        panels,
        grid.affine,
        focus,
        lambda points: Grid(labels.shape, affine).nearest(labels, points, grid.affine, 0),
        f"{entities}: the {'drawn' if rim.drawn else 'automatic'} rim.",
    )
    context.show(sections.LAYERS, picture)


def split_regions(
    context: Context, regions: Regions, fractions: anatomy.TissueFractions
) -> Regions:
    if not (halves := split_by_csf(regions, fractions.gm, fractions.csf)):
        raise NotApplicable
    more = f"{100 * (SURFACE_BLOOD - 1):.0f} %"
    context.show(
        sections.PROFILES,
        "An ROI's `_surface` and `_deep` parts are its GM voxels with more and with less CSF "
        "than their median, or than 2 % if that is more. Their dcbv_pct assumes that resting "
        f"CBV is {more} higher at the surface.",
    )
    context.describe(
        f"ROIs were also split by CSF fraction into surface and deep voxels, with {more} more "
        "resting CBV at the surface (Huber 2015).",
        references.HUBER_2015,
    )
    return Regions.join(halves)
