"""The settings of loose runs, which have options in place of a study's config."""

from collections.abc import Mapping
from typing import Any

from vasopipe.config import Config, load_config
from vasopipe.study.config import CONFIG_NAME, overlay
from vasopipe.study.schema import parse_model

_TIMING = ("first", "pair_duration", "not_nulled_delay")


def read_config(options: Mapping[str, Any]) -> Config:
    """The --config file's settings, overlaid with the timing options."""
    timing = {key: value for key in _TIMING if (value := options[key]) is not None}
    settings = overlay(load_config(options["config"]).effective(), {"timing": timing})
    return parse_model(Config, settings, "the command line")


def reword(message: str) -> str:
    """Make a message about the study's config name the options of loose files."""
    for key in _TIMING:
        message = message.replace(f"timing.{key}", f"--{key.replace('_', '-')} (timing.{key})")
    if "(timing." in message:
        return message.replace(f" in {CONFIG_NAME}", "")
    return message.replace(CONFIG_NAME, "a --config file")
