"""Whether intervals and p-values mean what they say, over repeated simulations.

Each gyrus has its own physiological noise and is an ROI, and each condition has its own trials,
so one small study gives many nearly independent estimates.
"""

import math

import numpy as np
import pandas as pd
from scipy import special

from vasopipe.analyses.cases import PROFILE_POINTS, Analysed, Case, Expectation, example
from vasopipe.simulate import StudyDescription

_GYRI = {f"gyrus{number}": [number] for number in range(6)}
_SLAB = {"shape": [48, 48, 3]}
_UNEQUAL = {"pair_duration": 2.63, "gap": 0.9}
_BLOCKS = {"repeats": 2, "baseline": 21, "duration": 21, "rest": 21}
_EVENTS = {"repeats": 4, "baseline": 12, "duration": 4, "rest": 9, "jitter": 5}
_NOISE = (
    "The head moves, the gaps are unequal, and the SNR is 40, with drift and with slow "
    "fluctuations of BOLD (0.3 %) and CBV (2 %)."
)
_SIGNALS = ("vaso", "bold")
_ALPHA = 0.05
_CONDITIONS = {"a": 1.0, "b": 0.9, "c": 0.8, "d": 0.6, "e": 0.5, "f": 0.4}


def cases(repeats: int = 8) -> list[Case]:
    """`repeats` is the number of studies in each case."""
    blocks = _BLOCKS | {"conditions": dict(list(_CONDITIONS.items())[::2])}
    events = _EVENTS | {"conditions": _CONDITIONS}
    cluster_error = 100 * math.sqrt(_ALPHA * (1 - _ALPHA) / (repeats * len(_CONDITIONS)))
    return [
        _coverage("Intervals for blocks", "Blocks of 21 s", blocks, repeats, 1000),
        _coverage("Intervals for events", "Jittered events of 4 s", events, repeats, 2000),
        Case(
            "False positives",
            f"{repeats} studies of {len(_CONDITIONS)} conditions without a response. {_NOISE} The "
            "rate of maps with a cluster may stray by three binomial standard errors.",
            _study({"design": events, "response": {"scale": 0}}, seed=3000, rim=None),
            tuple(
                Expectation(f"{name.upper()}: {what}", f"{name}_{quantity}", tolerance, unit="%")
                for name in _SIGNALS
                for what, quantity, tolerance in (
                    ("voxels with p < 0.05", "voxels", 1.0),
                    ("maps with a corrected cluster", "clusters", round(3 * cluster_error, 1)),
                )
            ),
            repeats,
            _false_positives,
        ),
    ]


def _study(task: dict, **keys: object) -> StudyDescription:
    tasks, config = [{"sequence": _UNEQUAL} | task], {"dynamics": {"enabled": False}}
    return example("no-response", grid=_SLAB, tasks=tasks, config=config, **keys)


def _coverage(name: str, trials: str, design: dict, repeats: int, seed: int) -> Case:
    where = "roi.str.startswith('gyrus') and (layer == 0 or 0.2 <= depth <= 0.8)"
    return Case(
        name,
        f"{trials} in {repeats} studies, with each of six gyri as an ROI. {_NOISE}",
        _study({"design": design}, seed=seed, rois=_GYRI),
        tuple(
            Expectation(
                f"{quantity}, ROIs and their layers at depth 0.2 to 0.8",
                quantity,
                PROFILE_POINTS,
                where,
                apart=("layer",),
                coverage=True,
            )
            for quantity in ("vaso_pct", "bold_pct", "dcbv_ml100ml")
        ),
        repeats,
    )


def _false_positives(analysed: Analysed) -> pd.DataFrame:
    rows = []
    for name in _SIGNALS:
        for condition in _CONDITIONS:
            z, kept = (
                analysed.image(f"*contrast-{condition}_stat-{statistic}_desc-{name}_statmap")
                for statistic in ("z", "clusterz")
            )
            beyond = np.abs(z[np.isfinite(z)]) > special.ndtri(1 - _ALPHA / 2)
            rows.append((f"{name}_voxels", 100 * beyond.mean()))
            rows.append((f"{name}_clusters", 100.0 * np.nan_to_num(kept).any()))
    return pd.DataFrame(rows, columns=["quantity", "value"]).assign(voxel=100 * _ALPHA)
