"""The whole pipeline on phantoms that share nothing with the simulator."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from support.equation_phantom import (
    BLOCKS,
    GAS,
    analyse,
    breathing,
    davis,
    halves,
    neural,
    sluggish,
    summary,
    three_compartments,
    write_physio,
    write_run,
)
from support.simulated import find, read_image, read_table
from vasopipe.steps.physiology.split import SplitModel, split_group

# ΔCMRO2 moves by a point for each percent of error in a plateau. The tests of its arithmetic need
# more precision than four blocks give with free shapes.
FIXED_SHAPE = {"fit_latency": False}
ECHOES = (0.012, 0.032, 0.052)


def value(rows, roi, quantity, method="roi"):
    return rows.loc[roi, quantity, method].value.iloc[0]


def echoes(times, te):
    """On the left a positive response, 30 % venous. On the right a negative one, 60 % venous."""
    x = neural(times, BLOCKS)
    return three_compartments(
        te, halves(0.175, -0.04) * x, halves(0.075, -0.06) * x, halves(-1.2, 0.5) * x
    )


@pytest.fixture(scope="module")
def multi_echo(tmp_path_factory):
    root = tmp_path_factory.mktemp("echoes")
    write_run(root, "task-tap", echoes, BLOCKS, 270, ECHOES, noise=0.00005)
    return analyse(root, figures=True)


@pytest.mark.parametrize(
    ("roi", "total", "share"), [("left", 25, 30), ("positive", 25, 30), ("negative", -10, 60)]
)
def test_the_split_is_recovered(multi_echo, roi, total, share):
    rows = summary(multi_echo[0], "tap")
    assert value(rows, roi, "venous_share_pct") == pytest.approx(share, abs=2)
    parts = [value(rows, roi, f"dcbv_{part}_pct") for part in ("arterial", "venous")]
    # To first order: the VASO change at TE = 0 is ΔCBV / (1 − CBV).
    assert sum(parts) == pytest.approx(total / 0.945, rel=0.02)
    assert "cannot support" not in multi_echo[1]


def test_the_split_uses_the_t2star_that_each_roi_has(tmp_path):
    def signals(times, te):
        x = neural(times, BLOCKS)
        return three_compartments(
            te, 0.175 * x, 0.075 * x, -1.2 * x, t2star_gm=halves(0.033, 0.021)
        )

    write_run(tmp_path, "task-tap", signals, BLOCKS, 270, ECHOES, noise=0.00005)
    out, _ = analyse(tmp_path)
    rows, table = summary(out, "tap"), read_table(out, "*desc-echoes_stats")
    group = split_group([table, table], SplitModel(0.0375, 0.0122, 0.0251, 0.055, 0.7))
    for roi, t2star in (("left", 0.033), ("right", 0.021)):
        assert table.t2star_gm[table.roi == roi].to_numpy() == pytest.approx(t2star, rel=0.01)
        of_group = group[group.roi == roi].set_index("quantity").value
        for shares in (of_group, rows.loc[roi].value.droplevel([1, 2])):
            assert shares.venous_share_pct == pytest.approx(30, abs=2)
            assert shares.venous_share_min_pct < 25 < 35 < shares.venous_share_max_pct

    out, warnings = analyse(tmp_path, tissue={"t2star_gm": 0.0251})
    assert "is 25.1 ms, but the runs give 33.0 ms" in warnings
    assert abs(value(summary(out, "tap"), "left", "venous_share_pct") - 30) > 15


def test_each_echo_and_the_extrapolation_stand_side_by_side(multi_echo):
    rows = summary(multi_echo[0], "tap")
    for te, quantity in zip(
        (0, *ECHOES), ("vaso_te0", "vaso", "vaso_echo2", "vaso_echo3"), strict=True
    ):
        rest, active = (np.divide(*three_compartments(te, 0.175 * x, 0.075 * x)) for x in (0, 1))
        assert value(rows, "left", f"{quantity}_pct") == pytest.approx(
            100 * (active / rest - 1), rel=0.02
        )
    right = read_image(multi_echo[0], "*desc-nulled_T2starmap")[6:]
    assert np.median(right) == pytest.approx(0.0251, rel=0.01)


def test_split_maps_and_time_courses(multi_echo):
    arterial = read_image(multi_echo[0], "*desc-dcbvarterialpct_statmap")
    assert np.nanmean(arterial[:6]) == pytest.approx(17.5 / 0.945, rel=0.03)
    course = read_table(multi_echo[0], "*desc-split_timeseries")
    own = course.query("roi == 'left' and quantity == 'dcbv_venous_pct'")
    expected = 7.5 / 0.945 * neural(own.time.to_numpy() + 30, BLOCKS[:1])
    assert np.abs(own.value - expected).mean() < 0.8


def test_the_saved_echoes_give_the_same_split_in_a_group(multi_echo):
    table = read_table(multi_echo[0], "*desc-echoes_stats")
    constants = json.loads(find(multi_echo[0], "*desc-echoes_stats.json").read_text())["SplitModel"]
    subjects = [table.assign(value=gain * table.value) for gain in (0.8, 1.0, 1.2)]
    group = split_group(subjects, SplitModel(**constants)).set_index(["roi", "quantity"])
    venous = group.loc["left", "dcbv_venous_pct"]
    own = value(summary(multi_echo[0], "tap"), "left", "dcbv_venous_pct")
    assert venous.value == pytest.approx(own, rel=1e-3)
    assert venous.ci_high - venous.value == pytest.approx(4.303 * 0.2 * own / 3**0.5, rel=1e-3)


def test_slow_veins_keep_their_share(tmp_path):
    def slow(times, te):
        x = neural(times, BLOCKS) * halves(1, 1)
        return three_compartments(te, 0.15 * x, 0.1 * sluggish(times, BLOCKS), -1.2 * x)

    write_run(tmp_path, "task-tap", slow, BLOCKS, 270, ECHOES, noise=0.00005)
    rows = summary(analyse(tmp_path)[0], "tap")
    assert value(rows, "left", "venous_share_pct") == pytest.approx(40, abs=3)


def test_a_noisy_split_says_that_it_is_not_supported(tmp_path):
    write_run(tmp_path, "task-tap", echoes, BLOCKS, 270, ECHOES, noise=0.012)
    out, warnings = analyse(tmp_path)
    share = summary(out, "tap").loc["right", "venous_share_pct", "roi"].iloc[0]
    assert share.ci_high - share.ci_low > 50
    assert "cannot support the arterial and venous split" in warnings
    assert not list(out.rglob("*dcbvvenouspct*"))


def test_no_split_borrows_the_constants_of_another_field(tmp_path):
    write_run(tmp_path, "task-tap", echoes, BLOCKS[:2], 150, ECHOES[:2], field=3)
    out, warnings = analyse(tmp_path)
    assert "t2star_arterial has no default at 3 T" in warnings
    assert "dcbv_venous_pct" not in summary(out, "tap").index.get_level_values("quantity")


def tapping(times, te):
    x = neural(times, BLOCKS) * halves(1, 1)
    return davis(0.09 * te / 0.02, 0.35 * x, 0.22 * x)


def gas_with_inflow(times, te):
    x = breathing(times)
    nulled, not_nulled = davis(0.09 * te / 0.02, 0.4 * x * halves(1, 1), 0)
    nulled[8:10, 2:6] *= 1 + 0.06 * x
    return nulled, not_nulled


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    root = tmp_path_factory.mktemp("davis")
    write_run(root, "task-tap", tapping, BLOCKS, 270, (0.03,), noise=0.003)
    write_run(root, "task-air", gas_with_inflow, GAS, 720, (0.02,), noise=0.003)
    return analyse(root, figures=True, glm=FIXED_SHAPE)


def test_calibration_with_free_shapes_holds_the_truth(calibrated, tmp_path):
    shutil.copytree(
        calibrated[0].parents[1], tmp_path / "bids", ignore=shutil.ignore_patterns("out")
    )
    rows = summary(analyse(tmp_path / "bids")[0], "tap")
    for roi in ("left", "right"):
        row = rows.loc[roi, "dcmro2_pct", "roi"].iloc[0]
        assert 12 < row.ci_low < 22 < row.ci_high < 36


@pytest.mark.parametrize("method", ["roi", "voxel"])
@pytest.mark.parametrize("roi", ["left", "right"])
def test_calibration_with_another_echo_time_and_inflow(calibrated, roi, method):
    gas, task = (summary(calibrated[0], name) for name in ("air", "tap"))
    assert value(gas, roi, "m_pct", method) == pytest.approx(9, rel=0.05)
    assert value(task, roi, "m_pct", method) == pytest.approx(13.5, rel=0.05)
    assert value(task, roi, "dcmro2_pct", method) == pytest.approx(22, abs=3)


def test_inflow_is_mapped_warned_of_and_counted(calibrated):
    out, warnings = calibrated
    mask = read_image(out, "*desc-inflow_mask")
    assert mask[8:10, 2:6].all() and mask.sum() == 24
    assert "inflow of uninverted blood" in warnings
    counts = read_table(out, "*tap_desc-excluded_stats").set_index("roi").loc["right"]
    assert (counts[["inflow", "excluded_roi", "excluded_voxel"]] == 24).all(axis=None)
    assert np.isnan(read_image(out, "*air_*desc-mpct_statmap")[8:10, 2:6]).all()
    assert find(out, "*tap_desc-sensitivity.svg")


def test_hypercapnia_blocks_within_a_task_and_a_recording_of_whole_breaths(tmp_path):
    taps = [(onset, 30.0, "tap") for onset in (30.0, 90.0, 620.0, 680.0)]

    def co2(times):  # a ramp that no gamma curve follows
        return np.interp(times, [160, 190, 280, 290, 400, 470], [0, 0.6, 0.6, 1, 1, 0])

    def signals(times, te):
        x = neural(times, taps) * halves(1, 1)
        return davis(0.07, 0.3 * x + 0.35 * co2(times - 12), 0.2 * x)

    write_run(tmp_path, "task-tap", signals, [*taps, (160.0, 240.0, "hypercapnia")], 750)
    clock = np.arange(-10, 760, 0.1)
    breaths = (40 + 9 * co2(clock)) * (np.sin(2 * np.pi * clock / 4.3) > 0)
    breaths[500:520] = np.nan
    write_physio(tmp_path, "task-tap", {"pulse": np.sin(clock), "CO2": breaths}, 10, -10)
    out, warnings = analyse(tmp_path)
    rows = summary(out, "tap")
    assert "recording" not in warnings and "inflow" not in warnings
    assert "the end-tidal CO2 recording" in (out / "sub-01.html").read_text()
    assert value(rows, "left", "m_pct") == pytest.approx(7, rel=0.06)
    assert value(rows, "left", "dcmro2_pct") == pytest.approx(20, abs=3)


def test_an_assumed_m_is_scaled_to_the_echo_time(tmp_path):
    write_run(tmp_path, "task-tap", tapping, BLOCKS, 270, (0.03,), field=3)
    out, warnings = analyse(
        tmp_path, calibration={"m_pct": 9, "m_echo_time": 0.02}, glm=FIXED_SHAPE
    )
    rows = summary(out, "tap")
    for method in ("roi", "voxel"):
        # The first-order ΔCBV is 35 / 0.945 %, which the model turns into this.
        expected = 122 * ((1 + 0.35 / 0.945) / 1.35) ** (0.8 / 0.38) - 100
        assert value(rows, "left", "dcmro2_pct", method) == pytest.approx(expected, abs=1)
    assert "m_pct" not in rows.index.get_level_values("quantity")
    assert "Set calibration.beta" in warnings
    assert "ASSUMED" in (out / "sub-01.html").read_text()


def test_no_response_to_gas_and_a_broken_recording_give_no_number(tmp_path):
    write_run(tmp_path, "task-air", lambda t, te: davis(0.08, halves(0, 0) * t, 0), GAS, 600)
    write_physio(tmp_path, "task-air", {"petco2": ["forty"] * 600}, 1, 0)
    out, warnings = analyse(tmp_path)
    m = summary(out, "air").xs(("m_pct", "roi"), level=("quantity", "method"))
    assert not np.isfinite(m.ci_high).any()
    for words in ("cannot be read", "hardly responds", "cannot support calibration"):
        assert words in warnings


def test_a_wrong_response_model_is_pointed_out_and_can_be_replaced(tmp_path):
    def early(times, te):
        x = neural(times + 3, events) * halves(1, 1)
        return davis(0.08, 0.3 * x, 0.1 * x)

    events = [(20.0 + 37 * i, 4.0, "tap") for i in range(7)]
    write_run(tmp_path, "task-tap", early, events, 280)
    out, warnings = analyse(tmp_path)
    assert "glm.vaso_response" not in warnings
    assert value(summary(out, "tap"), "left", "dcbv_pct") == pytest.approx(30 / 0.945, rel=0.2)
    out, warnings = analyse(tmp_path, glm={"fit_latency": False})
    assert "`fast`" in warnings and "glm.vaso_response" in warnings
    assert value(summary(out, "tap"), "left", "dcbv_pct") < 25
    dynamics = read_table(out, "*desc-dynamics_stats").query("roi == 'left'")
    assert pd.isna(dynamics.query("measure == 'overshoot'").value).all()
    out, warnings = analyse(
        tmp_path, glm={"vaso_response": {"delay": 3.0, "dispersion": 1.5}, "fit_latency": False}
    )
    assert "glm.vaso_response" not in warnings and "glm.response" in warnings
    assert value(summary(out, "tap"), "left", "dcbv_pct") == pytest.approx(30 / 0.945, rel=0.15)
