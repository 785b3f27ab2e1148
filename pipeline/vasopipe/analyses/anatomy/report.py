"""What the user gets of an automatic rim, and of how well it fits."""

from functools import partial

import numpy as np

from vasopipe.analyses.anatomy.sources import RIM_ENDING, drawn_rim_path
from vasopipe.engine.context import Context
from vasopipe.report import sections
from vasopipe.report.maps import Panel, maps_picture, rim_picture
from vasopipe.steps.anatomy import AutomaticRim
from vasopipe.steps.anatomy.cortex import POOR_FIT, FittedRim, Reference
from vasopipe.steps.anatomy.placement import resample_onto
from vasopipe.steps.anatomy.tissues import Tissues
from vasopipe.steps.layers.rim import CSF, GM, WM
from vasopipe.steps.regions import Grid
from vasopipe.steps.registration import Registration
from vasopipe.steps.registration.mapping import sample
from vasopipe.study.names import Entities


def no_rim(entities: Entities) -> str:
    return (
        f"{entities}: has no rim, so there are no layers. Add an MP2RAGE or T1w image, or draw one "
        "on an image among the results (for VASO, the T1-weighted EPI) and save it as "
        f"{drawn_rim_path(entities)}."
    )


def match(found: Registration) -> str:
    rigid, warp = found.mapping.distances()
    return (
        f"was moved by {rigid:.1f} mm and warped by {warp:.1f} mm (RMS). Its detail correlates at "
        f"{found.correlation:.2f}, and its mirror image's at {found.chance:.2f}."
    )


def publish_rim(
    context: Context,
    entities: Entities,
    rim: AutomaticRim,
    origin: object,
    image: np.ndarray,
    grid: Grid,
    units: str = "arbitrary",
) -> None:
    """Save a rim, with an `image` to correct it by."""
    context.warn_about(f"{entities}, automatic rim", rim.warnings)
    name, backdrop = (entities.output("anat", x) for x in (RIM_ENDING, "desc-rim_backdrop.nii.gz"))
    meaning = "Automatic rim: 1 CSF side, 2 WM side, 3 GM."
    context.save_image(name, rim.labels, rim.affine, meaning, "label")
    context.save_lookup(name, {1: "CSF side", 2: "WM side", 3: "Grey matter"})
    fine = resample_onto(image, grid.affine, Grid(rim.labels.shape, rim.affine))
    context.save_image(
        backdrop, fine, rim.affine, "An image on the rim's grid, to edit it by.", units
    )
    context.show(
        sections.ANATOMY,
        f"{entities}: no rim was drawn, so one was made from {origin}. Look at it before you "
        f"use the profiles. To correct it, open {backdrop} in ITK-SNAP or FSLeyes with {name} as "
        f"its segmentation, save the result in the study as {drawn_rim_path(entities)}, and repeat "
        "the command. A drawn rim always wins.",
    )
    context.describe("The cortical ribbon was delineated automatically.")


def show_fit(
    context: Context, entities: Entities, found: FittedRim, tissues: Tissues, reference: Reference
) -> None:
    """The borders over the functional image, before and after, and the map of the fit."""
    grid, rim = reference.grid, found.rim

    def by_header(points: np.ndarray) -> np.ndarray:
        matrix = np.linalg.inv(tissues.affine) @ grid.affine
        wm, csf = (sample(share, points, matrix)[0] for share in (tissues.wm, tissues.csf))
        return np.select([wm > 127, csf < 128], [WM, GM], CSF)

    def fitted(points: np.ndarray) -> np.ndarray:
        return Grid(rim.labels.shape, rim.affine).nearest(rim.labels, points, grid.affine, 0)

    panels = [Panel("Mean VASO" if reference.t1_weighted else "Mean BOLD", reference.image)]
    for word, labels, caption in (
        ("before", by_header, "the anatomy where its header puts it"),
        ("after", fitted, "the rim, once the anatomy is registered"),
    ):
        name, caption = f"{entities}_desc-{word}", f"{entities}: {caption}."
        context.show(
            sections.ANATOMY,
            partial(rim_picture, name, panels, grid.affine, reference.brain, labels, caption),
        )
    caption = (
        f"{entities}: how well the anatomy fits. Under {POOR_FIT:g}, cortex is left out: "
        f"{found.left_out:.1%} of it. The runs' own contrast has a weight of {found.refined:.0%} "
        "in the borders."
    )
    panels = [*panels, Panel("Local correlation", found.fit, "viridis", 0, 1)]
    context.show(
        sections.ANATOMY,
        partial(maps_picture, f"{entities}_desc-localfit", panels, grid.affine, caption),
    )
