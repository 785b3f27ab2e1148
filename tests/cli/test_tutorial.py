import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

DOCS = Path(__file__).resolve().parents[2] / "docs"


@pytest.mark.long
def test_the_tutorial_runs_as_written(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (DOCS / "tutorial.md").read_text("utf-8"), re.DOTALL)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-euc", "".join(blocks)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("estimating motion, nulled") == 1
    found, truth = (
        pd.read_csv(next(tmp_path.glob(f"{x}/sub-01/func/*laminar_profile.tsv")), sep="\t")
        .query("quantity == 'vaso_pct'")
        .pivot_table("value", "depth", "roi")
        for x in ("results", "study/derivatives/truth")
    )
    assert (found.positive - truth.patch).abs().max() < 0.4
    assert found.peak.min() < -1.5
    assert list(tmp_path.glob("results/sub-01/func/*space-flat_label-peak*.nii.gz"))
    assert (tmp_path / "results/group.html").exists()
    assert all(float(line.split("\t")[2]) < 0 for line in done.stdout.splitlines()[-3:])
