"""The root of the settings, which gathers every analysis's sections."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from vasopipe.analyses import modules
from vasopipe.study.config import StudyConfig
from vasopipe.study.schema import parse_model
from vasopipe.study.text import read_yaml

if TYPE_CHECKING:

    class _Sections(StudyConfig):
        def __init__(self, **sections: Any) -> None: ...
        def __getattr__(self, name: str) -> Any: ...

else:
    _Sections = type("_Sections", tuple(m.Settings for m in modules("settings"))[::-1], {})


class Config(_Sections):
    """Everything that can be set. Later entries of `runs` win over earlier ones."""


def load_config(path: Path | None) -> Config:
    """Read a config file; with no file, the defaults."""
    return Config() if path is None else parse_model(Config, read_yaml(path), path)
