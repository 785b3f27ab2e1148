"""Building a Nipype workflow from node functions, and running it."""

import contextlib
import dataclasses
import logging
import re
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vasopipe.errors import AnalysisError
from vasopipe.interfaces.context import Record, Resources
from vasopipe.interfaces.node import Call, NoValue, Port, Step, Value, is_intact, load_record
from vasopipe.study.files import FileRef
from vasopipe.study.names import label_for
from vasopipe.study.schema import Section

# isort: split
from nipype.pipeline import engine  # after interfaces.node, which switches its version check off


@dataclass(frozen=True)
class Outcome:
    """How a node ended, with the input files and the settings that went into it."""

    result: Record | NoValue
    sources: tuple[Path, ...]
    settings: tuple[Section, ...]


class Graph:
    """One subject's workflow. Nodes run one after another, each on all the threads allowed."""

    def __init__(self, name: str, work_dir: Path, resources: Resources) -> None:
        self.workflow = engine.Workflow(_identifier(name), base_dir=str(work_dir.absolute()))
        self.folder = work_dir.absolute() / self.workflow.name
        self.workflow.config["execution"] = {
            "crashdump_dir": str(self.folder),
            "crashfile_format": "txt",
            "create_report": "false",
            "remove_unnecessary_outputs": "false",
            "stop_on_first_crash": "true",
        }
        self._resources = resources
        self._calls: dict[str, Call] = {}
        self._nodes: dict[str, engine.Node] = {}

    def add(self, function: Callable[..., Any], about: object, **arguments: Any) -> Port:
        """Add the node `function(context, **arguments)`, named for the function and `about`.

        An argument is a constant, the `Port` of an earlier node, or a `Gather` of several.
        """
        name = f"{function.__name__}_{_identifier(str(about))}"
        call = self._calls[name] = Call(function, arguments)
        node = self._nodes[name] = engine.Node(Step(call, self._resources), name)
        self.workflow.add_nodes([node])
        for source in dict.fromkeys(port.node for port in call.ports()):
            self.workflow.connect(self._nodes[source], "result", node, source)
        return Port(name)

    def run(self, keep: Sequence[object] = ()) -> dict[str, Outcome]:
        """Run the nodes whose inputs have changed. Returns all, in the order they were added.

        The files of nodes that are gone are removed, unless they are about something in `keep`.
        """
        for name in ("workflow", "interface", "utils", "filemanip"):
            logging.getLogger(f"nipype.{name}").setLevel(logging.CRITICAL)
        self.folder.mkdir(parents=True, exist_ok=True)
        for folder in self.folder.glob("*/"):
            spared = any(f"{_identifier(str(name))}_" in f"{folder.name}_" for name in keep)
            if not (folder.name in self._nodes or spared) or not is_intact(folder):
                shutil.rmtree(folder)
        results: dict[str, Value | NoValue] = {}

        def collect(node: engine.Node, status: str) -> None:
            if status == "end":
                result = results[node.name] = node.result.outputs.result
                if isinstance(result, NoValue) and result.fatal:
                    raise AnalysisError(result.message)

        with contextlib.chdir(self.folder.parent):
            self.workflow.run("Linear", {"status_callback": collect})
        outcomes: dict[str, Outcome] = {}
        for name, call in self._calls.items():
            result = results[name]
            earlier = [outcomes[p.node] for p in call.ports() if isinstance(results[p.node], Value)]
            own = list(_leaves(list(call.arguments.values())))
            sources = [x.path for x in own if isinstance(x, FileRef)]
            settings = [x for x in own if isinstance(x, Section)]
            outcomes[name] = Outcome(
                load_record(result) if isinstance(result, Value) else result,
                tuple(dict.fromkeys([*(x for o in earlier for x in o.sources), *sources])),
                tuple(dict.fromkeys([*(x for o in earlier for x in o.settings), *settings])),
            )
        return outcomes


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    elif isinstance(value, dict):
        yield from _leaves(list(value.values()))
    elif dataclasses.is_dataclass(value) and not isinstance(value, FileRef | type):
        yield from _leaves(vars(value))
    else:
        yield value


def _identifier(text: str) -> str:
    plain = text.replace("-", "_")
    return plain if re.fullmatch(r"\w{1,100}", plain, re.ASCII) else label_for(text)
