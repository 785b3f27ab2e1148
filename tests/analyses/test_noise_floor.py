"""Runs with a BOLD response of 6 % and no change of blood volume, as several coils combine them."""

import json

import numpy as np
import pytest

from support import raw
from vasopipe import Config, load_table
from vasopipe.analyses.preprocess.noise_floor import find_noise_floor
from vasopipe.analyses.preprocess.settings import NoiseFloor
from vasopipe.engine.context import Context, Resources
from vasopipe.workflows.subject import analyse_subject

SHAPE, CHANNELS, SIGMA = (28, 28, 6), 20, 45.0
HEAD = np.hypot(*(np.indices(SHAPE)[:2] - 13.5)) < 11
TIMES = np.arange(160) * 1.5
TRIALS = [(24.0 + 54 * n, 27.0) for n in range(4)]


def series(channels=CHANNELS, noise_volumes=0, sigma=SIGMA):
    rng = np.random.default_rng(channels)
    levels = np.resize([600, 1000], len(TIMES)) * (1 + 0.06 * raw.response(TIMES, TRIALS))
    clean = (HEAD * rng.uniform(0.9, 1.1, SHAPE))[..., None] * levels
    clean = np.concatenate([clean, np.zeros((*SHAPE, noise_volumes))], axis=3)
    noise = rng.normal(size=(2 * channels, *clean.shape)).astype(np.float32) * np.float32(sigma)
    noise[0] += clean
    return np.linalg.norm(noise, axis=0)


def write(root, data, name="sub-01_task-tap"):
    path = raw.save(root / f"sub-01/func/{name}_cbv.nii", data.astype(np.float32))
    times = 1.5 * np.arange(data.shape[3])
    path.with_suffix(".json").write_text(json.dumps({"VolumeTiming": times.tolist()}))
    rows = "".join(f"{onset}\t{length}\ttap\n" for onset, length in TRIALS)
    (path.parent / f"{name}_events.tsv").write_text(f"onset\tduration\ttrial_type\n{rows}")
    raw.draw(root, "desc-head_mask", HEAD.astype(np.int16))


def floors(root, data, name="sub-01_task-tap", **settings):
    """The excess that is found in the nulled images, and the warnings."""
    write(root, data, name)
    context, run = Context(root), raw.examine(root, timing={"first": "nulled"})
    found = find_noise_floor(context, run, NoiseFloor(**settings))
    return found["nulled"].excess if found else 0, " ".join(context.record.warnings)


TRUE_EXCESS = 2 * (CHANNELS - 1) * SIGMA**2


def test_the_floor_invents_no_blood_volume(tmp_path):
    write(tmp_path / "bids", series())
    plain = {
        "timing": {"first": "nulled"},
        "motion": {"enabled": False},
        "anatomy": {"source": "none"},
    }

    def analyse(**settings):
        config, resources = Config(**plain, noise_floor=settings), Resources(figures=False)
        result = analyse_subject(
            tmp_path / "bids", tmp_path / "out", "01", config, resources=resources
        )
        values = load_table(tmp_path / "out", "summary").query("roi == 'head'")
        return values.set_index("quantity").value, " ".join(result.warnings)

    values, _ = analyse()
    assert (values.vaso_pct, values.bold_pct) == pytest.approx((0, 6), abs=0.12)
    values, warnings = analyse(remove=False)
    floor = 2 * CHANNELS * SIGMA**2
    left = floor / (600**2 + floor) - floor / (1000**2 + floor)
    assert values.vaso_pct == pytest.approx(-6 * left, abs=0.12)
    assert "noise_floor.remove is false" in warnings


def test_from_air(tmp_path):
    assert floors(tmp_path, series()) == (pytest.approx(TRUE_EXCESS, rel=0.02), "")


def test_from_noise_volumes_where_the_noise_varies_over_the_image(tmp_path):
    sigma = np.linspace(25, 35, SHAPE[0])[:, None, None]
    data = series(noise_volumes=2, sigma=sigma[..., None]) * HEAD[..., None]
    excess, warnings = floors(tmp_path, data)
    true = 2 * (CHANNELS - 1) * np.broadcast_to(sigma, SHAPE) ** 2
    np.testing.assert_allclose(excess[HEAD], true[HEAD], rtol=0.17)
    assert excess[HEAD].mean() == pytest.approx(true[HEAD].mean(), rel=0.03)
    assert not warnings


@pytest.mark.parametrize(
    "settings", [{"channels": CHANNELS}, {"level": SIGMA * (2 * CHANNELS) ** 0.5}]
)
def test_from_the_config(tmp_path, settings):
    excess, warnings = floors(tmp_path, series() * HEAD[..., None], **settings)
    assert (excess, warnings) == (pytest.approx(TRUE_EXCESS, rel=0.05), "")


def test_a_masked_background_gets_a_bound_and_no_correction(tmp_path):
    excess, warnings = floors(tmp_path, series() * HEAD[..., None])
    assert excess == 0
    assert "noise floor is unknown" in warnings
    assert 10 < float(warnings.split("at most ")[1].split("%")[0]) < 20  # it is 10.9


@pytest.mark.parametrize("background", ["one channel", "masked", "many channels", "dark tissue"])
def test_an_adaptive_combination_is_left_as_it_is(tmp_path, background):
    data = series(1)
    others = {
        "one channel": data,
        "masked": 0,
        "many channels": series(),
        "dark tissue": np.random.default_rng(0).normal(
            np.resize([250, 400], 160), SIGMA, data.shape
        ),
    }
    assert floors(tmp_path, np.where(HEAD[..., None], data, others[background])) == (0, "")


def test_denoised_images_are_recognised_and_not_overcorrected(tmp_path):
    data = series(1)
    for first in (0, 1):
        matrix = data[..., first::2].reshape(-1, 80)
        courses = np.linalg.svd(matrix, full_matrices=False)[2][:4]
        data[..., first::2] = (matrix @ courses.T @ courses).reshape(*SHAPE, 80)
    excess, warnings = floors(tmp_path / "by content", data)
    assert excess < 2 * SIGMA**2  # at most what one channel leaves in denoised magnitudes
    assert "Denoising each contrast alone can bias VASO" in warnings
    assert "denoised" in floors(tmp_path / "by name", series(1), "sub-01_task-tap_rec-NORDIC")[1]
