"""What every step command is given."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from vasopipe import __version__
from vasopipe.parallel import ordered_map
from vasopipe.progress import Progress
from vasopipe.study.files import make_output_folder, protect_inputs, sidecar_path, write_json
from vasopipe.study.images import save_volume

GENERATED_BY: dict[str, Any] = {"GeneratedBy": [{"Name": "vasopipe", "Version": __version__}]}


@dataclass(frozen=True, kw_only=True)
class Common:
    """A command's module has `Options`, named as its flags, and `run(options)`, which returns the
    files that it wrote, by name."""

    say: Callable[[str], None]
    warn: Callable[[Iterable[str]], None]
    progress: Progress
    nprocs: int = 1


def write_images(
    images: Mapping[str, tuple[np.ndarray, np.ndarray, str, str]],
    provenance: dict[str, Any],
    folder: Path,
    args: Common,
) -> dict[str, Path]:
    """Save images, each given as its data, affine, description and units, with their sidecars."""
    paths = {name: folder / f"{name}.nii.gz" for name in images}
    protect_inputs(provenance["Sources"], paths.values())
    make_output_folder(folder)

    def write(name: str) -> str:
        data, affine, description, units = images[name]
        save_volume(paths[name], data, affine)
        write_json(
            sidecar_path(paths[name]),
            {"Description": description, "Units": units, **provenance, **GENERATED_BY},
        )
        return paths[name].name

    args.say(f"Wrote {', '.join(ordered_map(write, images, args.nprocs))} in {folder}")
    return paths
