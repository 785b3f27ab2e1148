"""Whole heads from raw to result: a scanner's BOLD run, and simulated VASO on real anatomy."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from nilearn.masking import compute_epi_mask

from support.simulated import read_image, read_sidecar
from vasopipe import load_table, run_participant

pytestmark = pytest.mark.long


@pytest.mark.filterwarnings("ignore:.*mask")
def test_a_real_localiser_activates_occipital_cortex_as_in_nilearn(shared_data, tmp_path):
    result = run_participant(shared_data / "localiser", tmp_path, "02", threads=2)
    assert result.status == 0
    assert not [warning for warning in result.warnings if "VASO run" in warning]
    series = nib.load(next(tmp_path.glob("sub-02/func/*desc-preproc_bold.nii.gz")))
    known = np.isfinite(series.get_fdata()).all(axis=3)
    series = nib.Nifti1Image(np.nan_to_num(series.get_fdata()), series.affine)
    brain = (compute_epi_mask(series).get_fdata() > 0) & known
    own = read_image(tmp_path / "sub-02", "*desc-brain_mask") > 0
    assert own[brain].mean() > 0.99
    assert own.sum() < 1.5 * brain.sum()

    events = pd.read_csv(next(shared_data.glob("localiser/*/func/*events.tsv")), sep="\t")
    events.onset -= read_sidecar(tmp_path / "sub-02", "*desc-preproc_bold")["StartTime"]
    mask = nib.Nifti1Image((brain & own).astype(np.uint8), series.affine)
    peer = FirstLevelModel(t_r=2, hrf_model="spm", mask_img=mask).fit(series, events)
    front = nib.affines.apply_affine(series.affine, np.indices(brain.shape).T).T[1]
    back = front < front[brain].min() + np.ptp(front[brain]) / 3
    assert events.trial_type.nunique() == 6
    for name in events.trial_type.unique():
        effect, z = (
            read_image(tmp_path / "sub-02", f"*contrast-{name}_stat-{x}_desc-bold_statmap")
            for x in ("effect", "clusterz")
        )
        theirs = peer.compute_contrast(name, output_type="effect_size").get_fdata()
        fitted = brain & np.isfinite(effect)  # a voxel without signal has no per cent change
        assert fitted.sum() > 0.98 * brain.sum()
        assert np.corrcoef(effect[fitted], theirs[fitted])[0, 1] >= 0.95
        assert np.isnan(effect[~own]).all()
        assert (z > 0).sum() > 500
        assert back[z > 0].mean() > 0.8


def test_the_profile_of_a_patch_on_a_real_head(write_study, tmp_path):
    write_study("head_study.py", tmp_path / "bids", "--drawn")
    result = run_participant(tmp_path / "bids", tmp_path / "out", "01", threads=2)
    assert result.status == 0
    assert not [text for text in result.warnings if "brain mask" in text or "not fit" in text]
    profile = load_table(tmp_path / "out", "profile").query(
        "roi == 'patch' and quantity == 'vaso_pct'"
    )
    assert 0.5 < profile.depth[profile.value.idxmin()] < 0.7
    assert read_image(tmp_path / "out/sub-01", "*desc-brain_mask").mean() < 0.65
