"""A rim from an anatomical image or from FreeSurfer's results, in their own space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vasopipe.analyses.anatomy.reading import read_t1, read_tissues
from vasopipe.commands.base import Common, write_images
from vasopipe.errors import InputError, about
from vasopipe.steps.anatomy import cortex
from vasopipe.steps.regions import Grid
from vasopipe.study.freesurfer import load_anatomical
from vasopipe.study.loose import loose_anatomy
from vasopipe.study.names import Entities
from vasopipe.study.structurals import Structural

RIM = "Automatic: 1 CSF side, 2 WM side, 3 GM."


@dataclass(frozen=True, kw_only=True)
class Options(Common):
    anatomy: Sequence[Path]
    output: Path
    kind: str | None = None


def named_source(paths: Sequence[Path], kind: str | None) -> Structural:
    """By the files' names, unless a `kind` is given."""
    source = loose_anatomy(paths, Entities.of({}))[0]
    return replace(source, kind=kind) if kind else source


def run(args: Options) -> dict[str, Path]:
    source, images = named_source(args.anatomy, args.kind), {}
    warnings: list[str] = []
    with args.progress(f"Finding the rim in {source}", 1):
        if args.kind == "vaso":
            ratio = load_anatomical(source.path)
            brain = np.isfinite(ratio.data) & (ratio.data > 0)
            with about(source.path):
                if not brain.any():
                    raise InputError("is empty. Give nulled ÷ not-nulled, masked to the brain.")
                rim = cortex.functional_rim(
                    cortex.Reference.of(ratio.data, Grid(ratio.shape, ratio.affine), brain, True)
                )
        else:
            tissues = read_tissues(source)
            warnings += tissues.warnings
            with about(source.path):
                rim = cortex.own_rim(tissues)
    if source.kind == "MP2RAGE":
        try:
            t1 = read_t1(source)
            images["T1map"] = t1.data, t1.affine, "T1 from MP2RAGE.", "s"
            warnings += t1.warnings
        except InputError as reason:
            args.say(f"There is no T1 map. {reason}")
    images["rim"] = rim.labels, rim.affine, RIM, "label"
    warnings = [f"{source}: {warning}" for warning in (*warnings, *rim.warnings)]
    args.warn(warnings)
    return write_images(
        images, {"Sources": list(args.anatomy), "Warnings": warnings}, args.output, args
    )
