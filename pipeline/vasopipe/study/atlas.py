"""The MNI152 template and the fsaverage surfaces that nilearn installs with itself."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np


def read_atlas() -> dict[str, Any]:
    """The arguments of `steps.anatomy.atlas.Atlas.of`."""
    # Importing nilearn.datasets would take seconds, and only its files are needed.
    nilearn: Any = find_spec("nilearn")
    folder = Path(nilearn.origin).parent / "datasets/data"
    load: Any = nib.load
    image = load(str(folder / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"))

    def both(kind: str) -> list[Any]:
        paths = (folder / f"fsaverage5/{kind}_{side}.gii.gz" for side in ("left", "right"))
        return [load(str(path)).agg_data() for path in paths]

    return {
        "t1": np.asarray(image.dataobj, np.float32),
        "affine": image.affine,
        "white": both("white"),
        "pial": both("pial"),
        "thickness": both("thick"),
    }
