"""The subject's workflow in the hands of a Nipype user."""

import json
import logging
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import pytest
from nipype import Function, Node, Workflow

from support import raw
from vasopipe import Config, init_subject_wf, load_table, run_participant
from vasopipe.cli.main import main

MULTI = {"plugin": "MultiProc", "plugin_args": {"n_procs": 2}}
PLUGINS = [
    pytest.param({}, id="Linear"),
    pytest.param(MULTI, id="MultiProc", marks=pytest.mark.long),
]


@pytest.fixture(scope="module")
def bids(tmp_path_factory):
    root = tmp_path_factory.mktemp("study") / "bids"
    raw.Raw(noise=2).write(root)
    raw.draw(root, "desc-rim_dseg", raw.rim())
    assert main([str(root), str(root.with_name("out")), "participant"]) == 0
    return root


def contents(out):
    return {
        path.relative_to(out): nib.load(path).get_fdata().tobytes()
        if path.suffix == ".gz"
        else path.suffix in (".tsv", ".json", ".yaml") and path.read_bytes()
        for path in out.glob("**/*")
        if path.is_file() and ".vasopipe" not in path.parts
    }


def keep(target, report, profiles, vaso):
    import json
    from pathlib import Path

    Path(target).write_text(json.dumps([report, *profiles, *vaso]))


def nest(inner, folder):
    outer, sink = Workflow("mine", base_dir=str(folder)), Node(Function(function=keep), "sink")
    outer.config["execution"] = {"crashdump_dir": str(folder), "poll_sleep_duration": 0.02}
    sink.inputs.target = str(folder / "paths.json")
    fields = [(f"outputnode.{name}", name) for name in ("report", "profiles", "vaso")]
    outer.connect([(inner, sink, fields)])
    return outer


@pytest.mark.parametrize("how", PLUGINS)
@pytest.mark.parametrize("nested", [False, True], ids=["alone", "nested"])
def test_it_publishes_what_the_command_does(bids, tmp_path, how, nested):
    workflow = init_subject_wf(bids, tmp_path / "out", "01")
    (nest(workflow, tmp_path) if nested else workflow).run(**how)
    assert contents(tmp_path / "out") == contents(bids.with_name("out"))
    if nested:
        paths = [Path(path) for path in json.loads((tmp_path / "paths.json").read_text())]
        assert all(path.is_relative_to(tmp_path / "out") and path.exists() for path in paths)
        assert [path.name for path in paths] == [
            "sub-01.html",
            "sub-01_task-tap_desc-laminar_profile.tsv",
            "sub-01_task-tap_desc-boco_cbv.nii.gz",
        ]


@pytest.mark.long
def test_a_nested_workflow_redoes_only_what_changed(bids, tmp_path):
    stamps = []
    for n_layers in (3, 4):
        config = Config(layers={"n_layers": n_layers})
        nest(init_subject_wf(bids, tmp_path / "out", "01", config), tmp_path).run(**MULTI)
        assert load_table(tmp_path / "out", "profile").layer.max() == n_layers
        stamps.append(
            [p.stat().st_mtime_ns for p in tmp_path.glob("mine/*/preprocess/*_run*/*.pickle")]
        )
        stamps[-1] += [next(tmp_path.glob("out/*/func/*boco_cbv.nii.gz")).stat().st_mtime_ns]
    assert stamps[0] == stamps[1]


@pytest.mark.parametrize("how", PLUGINS)
def test_a_failure_raises_once_the_rest_is_published(tmp_path, how):
    for task in ("good", "cut"):
        raw.Raw(n=60).write(tmp_path / "bids", name=f"sub-01_task-{task}")
    cut = next(tmp_path.glob("bids/*/func/*task-cut*.nii.gz"))
    cut.write_bytes(cut.read_bytes()[:2000])
    with pytest.raises(Exception, match=cut.name):
        nest(init_subject_wf(tmp_path / "bids", tmp_path / "out", "01"), tmp_path).run(**how)
    assert list(tmp_path.glob("out/*/func/*task-good_desc-boco_cbv.nii.gz"))
    assert cut.name in (tmp_path / "out/sub-01.html").read_text("utf-8")
    assert not (tmp_path / "paths.json").exists()


def test_its_parts_have_names_and_building_it_writes_nothing(bids, tmp_path):
    workflow = init_subject_wf(bids, tmp_path / "out", "sub-01")
    assert isinstance(workflow, Workflow)
    parts = {name.partition(".")[0] for name in workflow.list_node_names()}
    assert {"preprocess", "regions", "response", "outputnode"} <= parts
    assert not list(tmp_path.iterdir())
    assert "cluster_sub_01_response" in Path(workflow.write_graph(format="dot")).read_text()


def test_the_callers_loggers_are_left_alone(bids, caplog):
    caplog.set_level(logging.DEBUG, "nipype.workflow")
    run_participant(bids, bids.with_name("out"), "01")
    assert logging.getLogger("nipype.workflow").level == logging.DEBUG
    code = (
        "import logging, nipype, vasopipe.interfaces; from vasopipe import init_subject_wf;"
        "assert logging.getLogger('nipype.workflow').level == logging.INFO"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
