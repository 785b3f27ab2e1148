from dataclasses import replace

import pandas as pd
import pytest

from support.simulated import STILL
from vasopipe.analyses.cases import example
from vasopipe.cli.main import main
from vasopipe.simulate import papers
from vasopipe.workflows import recovery


@pytest.fixture(autouse=True)
def one_case(monkeypatch):
    """The first recovery case alone, on a short, thin study. A test may change the list."""
    task = {"design": {"repeats": 2, "baseline": 18, "duration": 18, "rest": 18}}
    study = example("low-noise", grid={"shape": [48, 48, 2]}, tasks=[task], motion=STILL)
    cases = [replace(recovery.all_cases()[0], study=study)]
    monkeypatch.setattr(recovery, "all_cases", lambda: cases)
    return cases


@pytest.fixture
def quick_checks(monkeypatch):
    """Only the papers that need no Monte Carlo. A test may change the list."""
    checks = [*papers.duong.checks(), *papers.kim.checks()]
    curves = [*papers.duong.curves(), *papers.kim.curves()]
    monkeypatch.setattr(papers, "paper_checks", lambda threads: checks)
    monkeypatch.setattr(papers, "paper_curves", lambda threads: curves)
    return checks


@pytest.mark.long
def test_writes_the_table_and_the_page(tmp_path, capsys):
    assert main(["validate", "-o", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "validation.tsv", sep="\t").query("part == 'papers'")
    page = (tmp_path / "validation.html").read_text(encoding="utf-8")
    assert set(table["verdict"]) == {"pass", "discrepancy"}
    known = table[table["verdict"] == "discrepancy"]
    assert known[["reason", "recomputed"]].notna().all(axis=None)
    row = table[table["what"].str.startswith("M of the ROI")].iloc[0]
    assert (row["published"], row["value"]) == pytest.approx((6, 6.0), abs=0.05)
    for source in table["source"].unique():
        assert f"<h2>{source}</h2>" in page
        assert f'alt="Curves of {source}' in page
    recovered = pd.read_csv(tmp_path / "validation.tsv", sep="\t").query("part == 'recovery'")
    assert recovered[["bias", "coverage_pct", "tolerance"]].notna().all(axis=None)
    assert set(recovered["truth"]) == {"voxel", "tissue"}
    assert "<h2>Profiles under motion</h2>" in page
    assert str(tmp_path / "validation.html") in capsys.readouterr().out


def test_a_failure_is_named_and_gives_status_1(quick_checks, tmp_path, capsys, monkeypatch):
    quick_checks[0] = replace(quick_checks[0], value=float("nan"))
    monkeypatch.chdir(tmp_path)
    assert main(["validate"]) == 1
    name = f"Duong 2003: {quick_checks[0].what}"
    assert f"failed: {name}" in capsys.readouterr().err
    folder = tmp_path / "vasopipe-validation"
    assert f'error">{name}' in (folder / "validation.html").read_text(encoding="utf-8")
    assert pd.read_csv(folder / "validation.tsv", sep="\t")["verdict"][0] == "fail"


def test_a_case_that_cannot_be_analysed_gives_status_1(quick_checks, one_case, tmp_path, capsys):
    study = one_case[0].study.model_copy(update={"config": {"layers": {"n_layers": 0}}})
    one_case[0] = replace(one_case[0], study=study)
    assert main(["validate", "-o", str(tmp_path)]) == 1
    assert "failed: Profiles under motion" in capsys.readouterr().err
    assert "n_layers" in (tmp_path / "validation.html").read_text(encoding="utf-8")


def test_an_unusable_folder_is_refused(tmp_path, capsys):
    (tmp_path / "file").write_text("taken")
    assert main(["validate", "-o", str(tmp_path / "file")]) == 2
    assert "Choose a writable output folder" in capsys.readouterr().err
