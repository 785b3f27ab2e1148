"""Every analysis that one session's files allow."""

from collections import defaultdict
from collections.abc import Sequence

from vasopipe.interfaces.budget import show_budget
from vasopipe.interfaces.layers import load_rim
from vasopipe.interfaces.node import Gather, Port
from vasopipe.study.companions.kinds import Kind
from vasopipe.study.config import Config
from vasopipe.study.discovery import Session
from vasopipe.study.names import Entities
from vasopipe.workflows.companions import init_asl_wf, init_companions_wf
from vasopipe.workflows.depth import init_depth_wf
from vasopipe.workflows.graph import Graph
from vasopipe.workflows.physiology import init_physiology_wf
from vasopipe.workflows.preprocess import RunPorts, init_preprocess_wf
from vasopipe.workflows.regions import RegionPorts, init_regions_wf
from vasopipe.workflows.task import TaskPorts, init_task_wf
from vasopipe.workflows.vaso import init_vaso_wf


def init_session_wf(graph: Graph, session: Session, config: Config) -> list[RunPorts]:
    """Add a session's nodes."""
    rim = graph.add(load_rim, session.entities, file=session.rim) if session.rim else None
    space, runs = init_preprocess_wf(graph, session, config, rim)
    vaso = [(run, init_vaso_wf(graph, run)) for run in runs if run.kind is Kind.VASO]
    asl = [(run, init_asl_wf(graph, run)) for run in runs if run.kind is Kind.ASL]
    signals = Gather(port for _, port in vaso)
    regions = init_regions_wf(graph, session, config, space, [run for run, _ in vaso], signals, rim)

    tasks = _init_tasks(graph, vaso, regions, config)
    for task in tasks:
        init_depth_wf(graph, task, regions, config)
        name, examined = task.entities, Gather(run.run for run in task.runs)
        graph.add(show_budget, name, entities=name, runs=examined, tissue=config.tissue)
    if calibrated := [*tasks, *_init_tasks(graph, asl, regions, config)]:
        init_physiology_wf(graph, session, calibrated, regions, config)
    init_companions_wf(graph, session, runs, tasks, regions, config)
    return runs


def _init_tasks(
    graph: Graph, runs: Sequence[tuple[RunPorts, Port]], regions: RegionPorts, config: Config
) -> list[TaskPorts]:
    """Runs that differ only in `run` and `dir` are one task."""
    tasks: dict[Entities, list[tuple[RunPorts, Port]]] = defaultdict(list)
    for run, signals in runs:
        tasks[run.files.entities.without("run", "dir")].append((run, signals))
    return [init_task_wf(graph, name, own, regions, config) for name, own in tasks.items()]
