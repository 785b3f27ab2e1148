"""`vasopipe boco`: BOLD correction by dynamic division, on plain files."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from vasopipe.cli import loose
from vasopipe.cli.console import progress, say, warn
from vasopipe.errors import InputError, about

if TYPE_CHECKING:
    import numpy as np

    from vasopipe.study.run import Run, Stream


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Writes boco.nii.gz, one volume a pair. Give the series as acquired or after `moco`, not "
        "upsampled in time. Non-steady-state and noise-only volumes are set aside."
    )
    loose.add_runs(parser, 1)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument("--config", type=Path, metavar="F", help="settings for timing and volumes")
    parser.add_argument("--uncompressed", action="store_true", help="write boco.nii")


def run(args: argparse.Namespace) -> int:
    from vasopipe.study.examine import examine_run
    from vasopipe.study.files import make_output_folder, protect_inputs
    from vasopipe.study.loose import loose_runs

    files, *more = loose_runs(args.interleaved, args.nulled, args.not_nulled)
    if more:
        raise InputError("`boco` takes one run. Call it once for each.")
    path, other = (args.output / name for name in ("boco.nii.gz", "boco.nii"))
    if args.uncompressed:
        path, other = other, path
    protect_inputs([file.image.path for file in files.images], [path, other])
    try:
        examined = examine_run(files, loose.read_config(args).for_run(files.entities))
    except InputError as error:
        raise InputError(loose.reword(str(error))) from error
    warn(map(loose.reword, examined.warnings))
    make_output_folder(args.output)
    _divide(examined, path, args.nprocs)
    other.unlink(missing_ok=True)
    say(f"Wrote {path}")
    return 0


def _divide(run: "Run", path: Path, threads: int) -> None:
    import numpy as np

    from vasopipe.parallel import ordered_map
    from vasopipe.steps.division import Division, TimeInterpolator, regular_grid
    from vasopipe.study.files import sidecar_path, write_json
    from vasopipe.study.images import SeriesWriter, open_series
    from vasopipe.study.run import NOT_NULLED, NULLED

    files = {
        stream.image: open_series(stream.image.path, path.parent, True) for stream in run.streams
    }

    def reader(stream: "Stream") -> Callable[[int], "np.ndarray"]:
        return lambda index: files[stream.image].volume(stream.indices[index])

    nulled, not_nulled = run.stream(NULLED), run.stream(NOT_NULLED)
    with about(not_nulled.image.path):
        division = Division(reader(nulled), reader(not_nulled), nulled.times, not_nulled.times)
    times = regular_grid(division.times)
    sample, step = TimeInterpolator(division, division.times, times), times[1] - times[0]
    with (
        progress("Dividing", times.size) as advance,
        SeriesWriter(
            path, run.shape, times.size, run.affine, step=step, start=times[0], threads=threads
        ) as out,
    ):
        for volume in ordered_map(sample, range(times.size), threads):
            out.write(volume)
            advance()
    sidecar = {
        "Description": "Nulled ÷ not-nulled at the nulled volumes' times; NaN where the not-nulled "
        "signal is too small. Volume i lies StartTime + i × RepetitionTime after the first input.",
        "Units": "ratio",
        "RepetitionTime": round(step, 6),
        "StartTime": round(times[0], 6),
        "VoxelsWithoutSignal": np.isinf(division.floor).sum(),
        "Sources": [image.path for image in files],
        "Parameters": run.timing.model_dump(exclude_none=True),
        "Warnings": run.warnings,
    }
    write_json(sidecar_path(path), sidecar)
