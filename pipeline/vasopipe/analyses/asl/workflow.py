"""From aligned ASL runs to their perfusion images and tasks."""

from dataclasses import replace

from vasopipe.analyses.asl import nodes
from vasopipe.analyses.preprocess.confounds import write_confounds
from vasopipe.analyses.preprocess.workflow import RunPorts, SessionPorts
from vasopipe.analyses.response.settings import Settings
from vasopipe.analyses.response.workflow import TaskPorts, modelled, wire_events, wire_task
from vasopipe.analyses.scope import Inventory, Planned, Scope
from vasopipe.study.kinds import Kind


def plan(inventory: Inventory[Settings]) -> list[Planned]:
    tasks, active = list(inventory.tasks(Kind.ASL)), modelled(inventory, Kind.ASL)
    lack = "needs events for the ASL runs, which give only a perfusion image without them"
    need, uses = "perf/*_asl with an aslcontext.tsv and events", ", ".join(map(str, active))
    return [Planned("CBF change from ASL", tasks, need, uses, lack if tasks and not active else "")]


def wire(scope: Scope[Settings]) -> list[TaskPorts]:
    ports, tasks = scope.one(SessionPorts).runs, scope.tasks(Kind.ASL)
    return [
        wire_task(
            scope, task, {f.entities: _subtracted(scope, ports[f.entities]) for f in tasks[task]}
        )
        for task in plan(scope)[0].on
    ]


def _subtracted(scope: Scope[Settings], run: RunPorts) -> RunPorts:
    graph, name = scope.graph, run.files.entities
    signals = graph.add(nodes.subtract_labels, name, aligned=run.aligned)
    graph.add(nodes.check_sampling, name, run=run.run, events=wire_events(scope, run))
    graph.add(nodes.save_perfusion, name, aligned=run.aligned, signals=signals)
    graph.add(write_confounds, name, aligned=run.aligned, signals=signals)
    return replace(run, signals=signals)
