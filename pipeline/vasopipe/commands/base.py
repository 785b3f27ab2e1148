"""What every step command is given."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from vasopipe import __version__
from vasopipe.progress import Progress

GENERATED_BY: dict[str, Any] = {"GeneratedBy": [{"Name": "vasopipe", "Version": __version__}]}


@dataclass(frozen=True, kw_only=True)
class Common:
    """A command's module has `Options`, named as its flags, and `run(options)`, which returns the
    files that it wrote, by name."""

    say: Callable[[str], None]
    warn: Callable[[Iterable[str]], None]
    progress: Progress
    nprocs: int = 1
