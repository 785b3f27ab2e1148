"""Small BIDS studies written straight from Huber (2015), Eq. 2.34 and 4.3, without the simulator.

The slab has two halves along x, with the masks `left` and `right`.
"""

import gzip
import json

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import compute_regressor

from vasopipe.config import Config
from vasopipe.engine.context import Resources
from vasopipe.workflows.subject import analyse_subject

SHAPE = (12, 8, 3)
CBV = 0.055
BLOCKS = [(30.0 + 60 * i, 30.0, "tap") for i in range(4)]
GAS = [(120.0, 300.0, "hypercapnia")]


def halves(left, right):
    """An (x, y, z, 1) image with one value in each half."""
    return np.where(np.indices(SHAPE)[0] < SHAPE[0] // 2, left, right)[..., None].astype(float)


def neural(times, events):
    """nilearn's SPM response to the events, with a plateau of 1."""
    fine = np.arange(0, times[-1] + 1, 0.25)
    trials = np.array([(on, length, 1) for on, length, _ in events]).T
    return np.interp(times, fine, compute_regressor(trials, "spm", fine, oversampling=5)[0][:, 0])


def sluggish(times, events, seconds=7.0):
    """An exponential rise and fall with this time constant, 2 s late."""
    return sum(breathing(times, on, length, 2, seconds, seconds) for on, length, _ in events)


def breathing(times, onset=120.0, length=300.0, lag=15.0, up=50.0, down=30.0):
    """An exponential rise and fall."""
    t = np.maximum(times - onset - lag, 0)
    return (1 - np.exp(-np.minimum(t, length) / up)) * np.exp(-np.maximum(t - length, 0) / down)


def three_compartments(te, arterial, venous, bold_rate=0.0, venous_rate=0.0, t2star_gm=0.0251):
    """The nulled and the not-nulled signal, for volume changes as fractions of resting CBV."""
    a, v = CBV * (0.3 + arterial), CBV * (0.7 + venous)
    gm = (1 - a - v) * np.exp(-te / t2star_gm)
    blood = a * np.exp(-te / 0.0375) + v * np.exp(-te * (1 / 0.0122 + venous_rate))
    return 0.6 * gm * np.exp(-te * bold_rate), (gm + blood) * np.exp(-te * bold_rate)


def davis(m, dcbv, dcmro2):
    """The nulled and the not-nulled signal, for fractional changes."""
    bold = 1 + m * (1 - (1 + dcmro2) * (1 + dcbv) ** ((0.2 - 1) / 0.38))
    return 0.6 * (1 - CBV * (1 + dcbv)) * bold, bold


def write_run(root, name, signals, events, length, echo_times=(0.019,), noise=0.001, field=7):
    """Write a run of 3 s pairs. `signals(times, te)` gives the nulled and the not-nulled series."""
    func = root / "sub-01" / "func"
    func.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(list(name.encode()))
    texture = 1000 * np.random.default_rng(0).uniform(0.9, 1.1, (*SHAPE, 1))
    for number, te in enumerate(echo_times, 1):
        echo = f"_echo-{number}" if len(echo_times) > 1 else ""
        for contrast, suffix in enumerate(("cbv", "bold")):
            times = np.arange(0, length, 3.0) + 1.5 * contrast
            clean = texture * signals(times, te)[contrast]
            real, imaginary = 1000 * noise * rng.standard_normal((2, *clean.shape))
            data = np.hypot(clean + real, imaginary).astype(np.float32)
            stem = f"sub-01_{name}{echo}_{suffix}"
            nib.Nifti1Image(data, np.eye(4)).to_filename(func / f"{stem}.nii")
            sidecar = {"VolumeTiming": list(times), "EchoTime": te, "MagneticFieldStrength": field}
            (func / f"{stem}.json").write_text(json.dumps(sidecar))
    table = pd.DataFrame(events, columns=["onset", "duration", "trial_type"])
    table.to_csv(func / f"sub-01_{name}_events.tsv", sep="\t", index=False)
    masks = root / "derivatives" / "manual" / "sub-01" / "anat"
    masks.mkdir(parents=True, exist_ok=True)
    for side, mask in (("left", halves(1, 0)), ("right", halves(0, 1))):
        image = nib.Nifti1Image(mask[..., 0].astype(np.uint8), np.eye(4))
        image.to_filename(masks / f"sub-01_desc-{side}_mask.nii")


def write_physio(root, name, columns, rate, start):
    stem = root / "sub-01" / "func" / f"sub-01_{name}_physio"
    text = pd.DataFrame(columns).to_csv(sep="\t", header=False, index=False, na_rep="n/a")
    stem.with_suffix(".tsv.gz").write_bytes(gzip.compress(text.encode()))
    sidecar = {"SamplingFrequency": rate, "StartTime": start, "Columns": list(columns)}
    stem.with_suffix(".json").write_text(json.dumps(sidecar))


def analyse(root, figures=False, **settings):
    """Run the pipeline, without motion correction. Returns the output folder and the warnings."""
    config, out = Config(motion={"enabled": False}, **settings), root / "derivatives" / "out"
    result = analyse_subject(root, out, "01", config, resources=Resources(figures=figures))
    assert not result.errors, result.tracebacks
    return out, " ".join(result.warnings)


def summary(out, task):
    """A task's ROI rows, by (roi, quantity, method, condition)."""
    (path,) = out.rglob(f"*{task}_desc-roi_summary.tsv")
    rows = pd.read_csv(path, sep="\t").set_index(["roi", "quantity", "method", "condition"])
    assert rows.index.is_unique
    return rows.sort_index()
