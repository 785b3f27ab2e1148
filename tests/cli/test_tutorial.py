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
    assert done.stderr.count("estimating motion, nulled") == 2
    for subject, n_layers in (("01", 6), ("02", 10)):
        (table,) = tmp_path.glob(f"results/sub-{subject}/func/*_desc-laminar_profile.tsv")
        assert pd.read_csv(table, sep="\t").layer.max() == n_layers
    assert (tmp_path / "results/group.html").exists()
    assert all(float(line.split("\t")[2]) < 0 for line in done.stdout.splitlines()[-3:])
