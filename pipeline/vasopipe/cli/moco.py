"""`vasopipe moco`: rigid motion correction of one series."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from vasopipe import __version__
from vasopipe.cli.console import progress, say, warn
from vasopipe.errors import InputError, about
from vasopipe.parallel import ordered_map

if TYPE_CHECKING:
    import numpy as np

    from vasopipe.study.images import Series


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("series", type=Path, metavar="SERIES", help="4D NIfTI file")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--reference",
        type=int,
        default=0,
        metavar="N",
        help="the volume, counted from 0, whose position the others take (default: 0)",
    )
    parser.add_argument(
        "--weights",
        type=Path,
        metavar="MASK",
        help="mask or weights of the tissue to align, on any grid (default: automatic)",
    )
    parser.add_argument("--uncompressed", action="store_true", help="write moco.nii")


def run(args: argparse.Namespace) -> int:
    import numpy as np

    from vasopipe.interfaces.weights import load_weights
    from vasopipe.steps.motion import estimate_motion
    from vasopipe.study.files import (
        atomic_path,
        make_output_folder,
        protect_inputs,
        sidecar_path,
        write_json,
    )
    from vasopipe.study.images import open_series

    series = open_series(args.series, scratch=args.output, magnitudes=True)
    warn(series.warnings)
    if series.n_volumes < 2:
        raise InputError(f"{args.series}: holds a single volume. Give a 4D series.")
    weights = None
    if args.weights:
        mask = load_weights(args.weights, series)
        warn(mask.warnings)
        weights = mask.data
    image = make_output_folder(args.output) / ("moco.nii" if args.uncompressed else "moco.nii.gz")
    other_format = args.output / ("moco.nii.gz" if args.uncompressed else "moco.nii")
    inputs = [path for path in (args.series, args.weights) if path]
    protect_inputs(inputs, [image, other_format])

    with about(args.series), progress("Estimating motion", series.n_volumes) as advance:
        estimate = estimate_motion(
            partial(series.volume, keep_clipped=True),
            series.n_volumes,
            series.affine,
            reference=args.reference,
            weights=weights,
            threads=args.nprocs,
            progress=advance,
        )
    warn([*series.repairs, *estimate.warnings])

    provenance = {
        "Sources": inputs,
        "ReferenceVolume": args.reference,
        "Warnings": [*series.warnings, *series.repairs, *estimate.warnings],
        "GeneratedBy": [{"Name": "vasopipe", "Version": __version__}],
    }
    _write_series(image, series, estimate.transforms, args.nprocs)
    other_format.unlink(missing_ok=True)
    description = "Motion-corrected by one cubic B-spline interpolation; NaN outside the slab."
    write_json(
        sidecar_path(image), {"Description": description, "Units": "arbitrary", **provenance}
    )
    with atomic_path(args.output / "transforms.npy") as hidden, hidden.open("wb") as file:
        np.save(file, estimate.transforms)
    description = "n x 4 x 4: a world point of the reference to its place in each volume."
    write_json(
        args.output / "transforms.json", {"Description": description, "Units": "mm", **provenance}
    )
    _write_motion(args.output / "motion.tsv", series, estimate.transforms, provenance)
    say(f"Wrote {image}, motion.tsv and transforms.npy")
    return 0


def _write_series(path: Path, series: "Series", transforms: "np.ndarray", threads: int) -> None:
    from vasopipe.steps.motion import resample
    from vasopipe.study.images import SeriesWriter

    def corrected(index: int) -> "np.ndarray":
        return resample(series.volume(index), series.affine, transforms[index])

    count, step = series.n_volumes, series.header_step or 0.0
    with (
        progress("Resampling", count) as advance,
        SeriesWriter(path, series.shape, count, series.affine, step=step, threads=threads) as out,
    ):
        for volume in ordered_map(corrected, range(count), threads):
            out.write(volume)
            advance()


def _write_motion(path: Path, series: "Series", transforms: "np.ndarray", provenance: dict) -> None:
    import pandas as pd

    from vasopipe.steps import motion
    from vasopipe.study.files import sidecar_path, write_json, write_table

    centre = motion.grid_centre(series.shape, series.affine)
    parameters = motion.motion_parameters(transforms, centre)
    table = pd.DataFrame(parameters, columns=list(motion.MOTION_COLUMNS))
    table["framewise_displacement"] = motion.framewise_displacement(parameters)
    write_table(path, table)
    description = (
        "Displacement of Centre (world mm) since the reference, and right-handed rotations about "
        "the world axes through it, in the order x, y, z. Framewise displacement counts rotations "
        "at a radius of 50 mm."
    )
    units = {name: {"Units": "rad" if name.startswith("rot") else "mm"} for name in table}
    write_json(
        sidecar_path(path), {"Description": description, "Centre": centre, **units, **provenance}
    )
