"""Building a Nipype workflow from node functions."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from vasopipe.engine.context import Context, Resources
from vasopipe.engine.node import Call, Endings, NoValue, Port, Step, StepNode, Value
from vasopipe.study.names import label_for

# isort: split
from nipype.pipeline import engine  # after engine.node, which switches its version check off


class Graph:
    """A workflow with a named sub-workflow for each `part`. `calls` are in the order of adding."""

    def __init__(self, name: str, work_dir: Path, resources: Resources) -> None:
        self.workflow = engine.Workflow(identifier(name), base_dir=str(work_dir.absolute()))
        self.workflow.config["execution"] = {
            "crashdump_dir": str(work_dir.absolute() / self.workflow.name),
            "crashfile_format": "txt",
            "create_report": "false",
            "stop_on_first_crash": "true",
        }
        self.calls: dict[str, Call] = {}
        self.parts: list[Port] = []
        self._resources = resources
        self._current = self.workflow
        self._places: dict[str, tuple[engine.Workflow, StepNode]] = {}

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Put the nodes added meanwhile in a sub-workflow, whose last node tells how they ended."""
        self._current, start = engine.Workflow(identifier(name)), len(self.calls)
        yield
        if added := list(self.calls)[start:]:
            self.parts.append(self.add(outcomes, name, endings=Endings(map(Port, added))))
        self._current = self.workflow

    def add(self, function: Callable[..., Any], about: object, **arguments: Any) -> Port:
        """Add the node `function(context, **arguments)`, unless it is there for `about` already.

        An argument is a constant, the `Port` of an earlier node, or a `Gather` of several.
        """
        name = f"{function.__name__}_{identifier(str(about))}"
        if name not in self.calls:
            self.calls[name] = Call(function, arguments)
            self.attach(name, self.calls[name])
        return Port(name)

    def attach(self, name: str, call: Call, always: bool = False) -> StepNode:
        """Make the Nipype node of a call, and connect it."""
        home, node = self._current, StepNode(Step(call, self._resources), name, always)
        if home is not self.workflow and all(home is not p for p, _ in self._places.values()):
            self.workflow.add_nodes([home])
        home.add_nodes([node])
        self._places[name] = home, node
        for source in dict.fromkeys(port.node for port in call.ports()):
            origin, earlier = self._places[source]
            if origin is home:
                home.connect(earlier, "result", node, source)
            elif home is self.workflow:
                home.connect(origin, f"{source}.result", node, source)
            else:
                self.workflow.connect(origin, f"{source}.result", home, f"{name}.{source}")
        return node


def outcomes(context: Context, endings: dict[str, Value | NoValue]) -> dict[str, Value | NoValue]:
    return endings


def identifier(text: str) -> str:
    """Any text as the name of a node or workflow."""
    plain = text.replace("-", "_")
    return plain if re.fullmatch(r"\w{1,100}", plain, re.ASCII) else label_for(text)
