"""Running a step command as a Nipype interface."""

from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from vasopipe.engine.node import one_thread_libraries
from vasopipe.progress import no_progress
from vasopipe.study.files import sidecar_path

# isort: split
from nipype import logging  # after engine.node, which switches its version check off
from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)
from nipype.interfaces.base.traits_extension import BasePath

_LOG = logging.getLogger("nipype.interface")


def file(description: str, **metadata: Any) -> File:
    """A file that exists, by its absolute path."""
    return File(exists=True, resolve=True, desc=description, **metadata)


class Inputs(BaseInterfaceInputSpec):
    num_threads = traits.Range(low=1, value=1, usedefault=True, nohash=True, desc="cores to use")


class Outputs(TraitedSpec):
    sidecars = traits.List(File(exists=True), desc="the JSON file of each output")
    warnings = traits.List(traits.Str(), desc="what the command warned of; also logged")


class StepCommand(SimpleInterface):
    """Runs `command` in the working folder. Inputs are named as the command's options."""

    command: ModuleType

    @property
    def num_threads(self) -> int:
        """Nipype books this many cores for the node."""
        return int(self.inputs.num_threads)

    def _options(self) -> dict[str, Any]:
        given = self.inputs.get_traitsfree()
        for key, value in given.items():
            kind = self.inputs.trait(key)
            if isinstance(kind.trait_type, File):
                given[key] = Path(value)
            elif any(isinstance(inner.trait_type, BasePath) for inner in kind.inner_traits):
                given[key] = [Path(each) for each in value]
        given["nprocs"] = given.pop("num_threads")
        return dict(given)

    def _run_interface(self, runtime: Any) -> Any:
        warnings: list[str] = []

        def warn(more: Iterable[str]) -> None:
            for warning in (text for text in more if text not in warnings):
                warnings.append(warning)
                _LOG.warning(warning)

        options = self.command.Options(
            output=Path(runtime.cwd),
            say=_LOG.info,
            warn=warn,
            progress=no_progress,
            **self._options(),
        )
        with one_thread_libraries():
            written = self.command.run(options)
        self._results.update(
            {name: str(path) for name, path in written.items()},
            sidecars=[str(sidecar_path(path)) for path in written.values()],
            warnings=warnings,
        )
        return runtime
