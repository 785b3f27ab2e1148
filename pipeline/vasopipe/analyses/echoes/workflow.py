"""Comparing the echoes of each multi-echo task."""

from vasopipe.analyses.echoes import nodes
from vasopipe.analyses.response.settings import Settings
from vasopipe.analyses.response.workflow import planned_tasks
from vasopipe.analyses.scope import Inventory, Planned, Scope
from vasopipe.study.kinds import Kind


def plan(inventory: Inventory[Settings]) -> list[Planned]:
    tasks = inventory.tasks(Kind.VASO)
    on = [task for task, runs in tasks.items() if any(files.multi_echo for files in runs)]
    return [Planned("multi-echo VASO", on, "VASO runs with several echoes (echo-N)")]


def wire(scope: Scope[Settings]) -> None:
    for task in planned_tasks(scope, *plan(scope)):
        name, graph = task.entities, scope.graph
        graph.add(nodes.map_echoes, name, entities=name, runs=task.fits, examined=task.examined)
        graph.add(nodes.compare_echoes, name, amplitudes=task.amplitudes, examined=task.examined)
