"""ROIs that nobody drew: by response, by place, and from another task or session."""

import nibabel as nib
import numpy as np
import pytest

from support.simulated import find, read_image, read_table, simulate
from vasopipe import Config, load_table
from vasopipe.analyses.cases import Analysed
from vasopipe.engine.context import Resources
from vasopipe.errors import InputError
from vasopipe.study.parcels import label_numbers
from vasopipe.study.schema import parse_model
from vasopipe.workflows.subject import analyse_subject

BLOCKS = {"repeats": 3, "baseline": 21, "duration": 21, "rest": 21}
FLAT = {"arterial_pct": 20, "venous_pct": 0, "bold_pct": 2}
SIDES = {"left": [0, 1], "right": [3, 4]}


def task(name, conditions, **scales):
    return {
        "name": name,
        "design": BLOCKS | {"conditions": conditions},
        "response": FLAT | {"scale": 0},
        "roi_responses": {roi: {"scale": scale} for roi, scale in scales.items()},
    }


def analyse(bids, figures=False, **config):
    config = Config(motion={"enabled": False}, dynamics={"enabled": False}, **config)
    out = bids.parent / "out"
    return analyse_subject(bids, out, "01", config, resources=Resources(figures=figures)), out


def dice(out, task, first, second):
    a, b = (read_image(out / "sub-01", f"*{task}_label-{x}_mask") > 0 for x in (first, second))
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.fixture(scope="module")
def two_tasks(tmp_path_factory):
    tasks = [task("loc", {"see": 1}, left=1), task("main", {"a": 1, "b": -0.5}, left=1, right=1)]
    folder = tmp_path_factory.mktemp("rois")
    bids = simulate(folder / "bids", tasks=tasks, rois=SIDES, noise={"snr": 60})
    depth, right = (
        nib.load(find(bids, x)) for x in ("*equivol_depth.nii.gz", "*right_mask.nii.gz")
    )
    middle = np.argwhere((abs(depth.get_fdata() - 0.5) < 0.05) & (right.get_fdata() > 0))
    point = nib.affines.apply_affine(depth.affine, middle[len(middle) // 2]).tolist()
    rois = {
        "seen": {"task": "loc"},
        "blood": {"condition": "a", "minus": "b", "signal": "vaso"},
        "peak": {"condition": "see", "radius": 4},
        "disc": {"point": {"01": point}, "radius": 4},
        "typo": {"condition": "sea"},
        "atlas": {"labels": "ctx-lh-precentral"},
    }
    return bids, *analyse(bids, figures=True, rois=rois)


def test_cortex_may_be_positive_for_one_condition_and_negative_for_another(two_tasks):
    bids, result, out = two_tasks
    assert result.status == 0
    assert dice(out, "main", "positive", "negative") > 0.8
    truth = Analysed(bids, out).true_values().query("task == 'main' and roi == 'left'")
    rows = Analysed(bids, out).reported().query("task == 'main'")
    both = rows.merge(truth, on=["condition", "quantity", "layer"], suffixes=("", "_true"))
    for roi in ("positive", "negative", "seen", "blood"):
        own = both.query(f"roi == '{roi}' and quantity == 'vaso_pct' and 2 < layer < 9")
        assert len(own) == 12
        assert (own.value - own.voxel).abs().mean() < 0.2


def test_a_localiser_serves_the_other_task(two_tasks):
    out = two_tasks[2]
    assert dice(out, "main", "seen", "left") > 0.85
    assert dice(out, "main", "seen", "right") == 0
    assert dice(out, "main", "blood", "positive") > 0.8
    assert dice(out, "main", "peak", "left") > 0.2


def test_a_disc_has_its_size_and_a_flat_map(two_tasks):
    out = two_tasks[2] / "sub-01"
    volume = read_image(out, "*main_label-disc_mask").sum() * 0.8**3
    assert volume == pytest.approx(8 * 1.6 * 2.5, rel=0.25)  # a strip as high as the slab
    flat = read_image(out, "*main_space-flat_label-disc_contrast-a_*desc-bold_statmap")
    assert flat.shape[2] == 10
    assert np.nanmedian(flat[..., 3:7]) == pytest.approx(2, abs=0.4)


def test_what_cannot_be_made_is_named(two_tasks):
    warnings = " ".join(two_tasks[1].warnings)
    assert "ROI typo is left out" in warnings
    assert "ROI atlas is left out: it needs FreeSurfer's mri/aparc+aseg.mgz" in warnings


def test_one_block_holds_nothing_out(tmp_path):
    result, out = analyse(
        simulate(tmp_path / "bids", noise={"snr": 100}, task={"design": BLOCKS | {"repeats": 1}})
    )
    assert "the ROI positive gets no value" in " ".join(result.warnings)
    assert set(load_table(out, "summary").roi) == {"gm"}


def test_a_run_without_events_has_layers_courses_and_tsnr(tmp_path):
    bids = simulate(tmp_path / "bids", {"response": {"scale": 0}}, noise={"snr": 50}, rois=SIDES)
    find(bids, "*events.tsv").unlink()
    result, out = analyse(bids, figures=True)
    courses = read_table(out / "sub-01", "*desc-regions_timeseries")
    assert courses.groupby(["roi", "layer"]).ngroups == 3 * 11
    tsnr = read_table(out / "sub-01", "*desc-tsnr_stats").query("quantity == 'bold_tsnr'")
    assert tsnr.query("layer == 5").value.to_numpy() == pytest.approx(50, rel=0.12)
    assert "ROI left: the change from the mean" in result.report.read_text("utf-8")


@pytest.mark.parametrize(
    ("rois", "message"),
    [
        ({"gm": {"condition": "a"}}, "taken by the pipeline"),
        ({"x": {"point": [1, 2, 3]}}, "needs a radius"),
        ({"x": {"condition": "a", "labels": 3}}, "just one of"),
        ({"x": {"task": "a", "minus": "b"}}, "minus needs"),
        ({"x": {"labels": "precentral"}}, "h-precentral"),
    ],
)
def test_bad_definitions_are_explained(rois, message):
    with pytest.raises(InputError, match=message):
        parse_model(Config, {"rois": rois}, "config")


def test_parcels_have_freesurfers_numbers():
    names = ["ctx-lh-precentral", "ctx-rh-pericalcarine", "ctx-lh-insula", 17]
    assert label_numbers(names) == [1024, 2021, 1035, 17]
