"""What comes of inversion-recovery images: T1, fractions, an automatic rim and its profiles."""

import numpy as np
import pandas as pd

from vasopipe.analyses.cases import (
    Analysed,
    Case,
    Expectation,
    compare_tables,
    example,
    profile_expectations,
)
from vasopipe.study.images import load_volume

_AUTOMATIC_RIM_POINTS = 0.45
_T1_PCT = 2.0
_FRACTION = 0.05
_TISSUES = ("GM", "WM", "CSF")


def cases() -> list[Case]:
    return [
        Case(
            "Automatic rim",
            "Nothing is drawn. T1, the fractions and the rim come from five repeats of five "
            "inversion times at SNR 50, with the head moving between them.",
            example("multi-ti"),
            (
                *profile_expectations(_AUTOMATIC_RIM_POINTS),
                *(
                    Expectation(f"T1 of pure {name}", f"t1_{name.lower()}", _T1_PCT, unit="%")
                    for name in _TISSUES[:2]
                ),
                Expectation(
                    "Fractions, mean absolute error", "fractions", _FRACTION, "layer == 0", unit=""
                ),
            ),
            measure=_with_maps,
        ),
    ]


def _with_maps(analysed: Analysed) -> pd.DataFrame:
    def both(ending: str) -> tuple[np.ndarray, np.ndarray]:
        pattern = f"sub-01_{ending}"
        return analysed.image(pattern), load_volume(analysed.truth(f"{pattern}.nii.gz")).data

    t1, true_t1 = both("T1map")
    fractions = {name: both(f"label-{name}_probseg") for name in _TISSUES}
    no_air = sum(truth for _, truth in fractions.values()) > 0.99
    rows = []
    for name, (found, truth) in fractions.items():
        error = np.nanmean(np.abs(found - truth)[no_air])
        rows.append({"quantity": "fractions", "roi": name, "value": error, "voxel": 0.0})
        ratio = np.nanmean((t1 / true_t1)[truth > 0.99])
        rows.append({"quantity": f"t1_{name.lower()}", "value": 100 * ratio, "voxel": 100.0})
    return pd.concat([compare_tables(analysed), pd.DataFrame(rows)])
