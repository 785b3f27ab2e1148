"""Coil selection on a simulated array, in which the far side of the head folds into the ROI."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

from vasopipe.cli.main import main
from vasopipe.interfaces import CombineCoils

ROI = np.s_[8:24, 4:16]


@pytest.fixture(scope="module")
def array(tmp_path_factory):
    """12 coils around a head 64 voxels long. The field of view is its first half."""
    folder, rng = tmp_path_factory.mktemp("coils"), np.random.default_rng(0)
    x, y = np.mgrid[:32, :64]
    head = 1000 + 500 * gaussian_filter(rng.normal(size=x.shape), 1)
    contrast = np.resize([0.6, 1], 80)
    unsteady = np.where(y[..., None] < 32, 1, 1 + 0.2 * rng.normal(size=80))
    for number, angle in enumerate(2 * np.pi * np.arange(12) / 12):
        distance = np.hypot(x - 16 - 20 * np.sin(angle), y - 27 + 27 * np.cos(angle))
        seen = head / (1 + (distance / 13) ** 2) ** 1.5 * np.exp(1j * (y / 9 + angle))
        series = seen[..., None] * contrast * unsteady
        folded = series[:, :32] + series[:, 32:] + 4 * rng.normal(size=(32, 32, 80, 2)) @ [1, 1j]
        data = np.abs(folded[:, :, None]).astype("f4")
        for name, own in (("both", data), ("n", data[..., ::2]), ("b", data[..., 1::2])):
            nib.save(nib.Nifti1Image(own, np.eye(4)), folder / f"{name}_{number}.nii")
    (folder / "both_0.json").write_text('{"RepetitionTime": 1.5}')
    mask = np.zeros((32, 32, 1), np.uint8)
    mask[ROI] = 1
    nib.save(nib.Nifti1Image(mask, np.eye(4)), folder / "roi.nii")
    return folder


def combine(array, out, *more):
    files = [*map(str, array.glob("both_*.nii")), "--roi", str(array / "roi.nii")]
    return main(["coils", *files, "-o", str(out), *more])


def tsnr(path):
    series = nib.load(path).get_fdata()[ROI][..., 1::2]
    return (series.mean(axis=3) / series.std(axis=3)).mean()


def test_the_far_coils_are_left_out_and_tsnr_rises(array, tmp_path):
    assert combine(array, tmp_path / "all", "--exclude") == 0
    assert combine(array, tmp_path) == 0
    rows = pd.read_csv(tmp_path / "channels.tsv", sep="\t")
    assert rows.kept[[0, 1, 11]].all()
    assert not rows.kept[[5, 6, 7]].any()
    assert rows.score[[5, 6, 7]].max() < 2 < rows.score[[0, 1, 11]].min()
    before, after = (tsnr(x / "interleaved.nii.gz") for x in (tmp_path / "all", tmp_path))
    print(before, after, rows)
    assert after > 2 * before
    channels = [nib.load(array / f"both_{n}.nii").get_fdata() for n in rows.channel[rows.kept]]
    combined = nib.load(tmp_path / "interleaved.nii.gz").get_fdata()
    np.testing.assert_allclose(combined, np.sqrt(np.square(channels).sum(axis=0)), rtol=1e-5)
    assert json.loads((tmp_path / "interleaved.json").read_text())["RepetitionTime"] == 1.5

    files = {"nulled": list(array.glob("n_*")), "not_nulled": list(array.glob("b_*"))}
    outputs = CombineCoils(roi=array / "roi.nii", **files).run(cwd=str(tmp_path / "all")).outputs
    np.testing.assert_allclose(nib.load(outputs.nulled).get_fdata(), combined[..., ::2])


def test_named_channels_take_the_place_of_the_choice(array, tmp_path, capsys):
    assert combine(array, tmp_path, "--exclude", "0", "10") == 0
    assert json.loads((tmp_path / "channels.json").read_text())["ExcludedChannels"] == [0, 10]
    assert combine(array, tmp_path, "--exclude", "12") == 2
    assert "0 to 11" in capsys.readouterr().err
