"""From the signals of a task's runs, whatever their contrast, to maps, profiles and averages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from vasopipe.analyses.anatomy.workflow import AnatomyPorts
from vasopipe.analyses.preprocess.workflow import RunPorts, SessionPorts
from vasopipe.analyses.regions import workflow as layers
from vasopipe.analyses.regions.workflow import RegionPorts
from vasopipe.analyses.response import courses, profiles
from vasopipe.analyses.response.activation import map_activation
from vasopipe.analyses.response.fitting import fit_run, load_events
from vasopipe.analyses.response.settings import Settings
from vasopipe.analyses.scope import Inventory, Planned, Scope
from vasopipe.engine.node import Gather, Port
from vasopipe.study.kinds import Kind
from vasopipe.study.names import Entities
from vasopipe.study.physio import find_physio


@dataclass(frozen=True)
class TaskPorts:
    """What the analyses that build on a task can draw on."""

    entities: Entities
    examined: Gather  # Run
    fits: Gather  # RunFit
    activation: Port  # Activation
    regions: Port  # Regions
    gm_fraction: Port | None  # optional
    amplitudes: Port  # Amplitudes
    averages: Port  # TrialAverages


def modelled(
    inventory: Inventory[Settings], *kinds: Kind, plain: bool = False
) -> dict[Entities, set[str]]:
    """The conditions of each task that has any but rest."""
    rest = {name.casefold() for name in inventory.config.glm.baseline_conditions}
    return {
        task: own
        for task, runs in inventory.tasks(*kinds, plain=plain).items()
        if (own := {name for name in inventory.conditions(runs) if name.casefold() not in rest})
    }


def planned_tasks(scope: Scope[Settings], planned: Planned) -> list[TaskPorts]:
    """The ports of the tasks that a plan is on."""
    return [task for task in scope.all(TaskPorts) if task.entities in planned.on]


def plan(inventory: Inventory[Settings]) -> list[Planned]:
    tasks, layered = list(modelled(inventory, *Kind, plain=True)), layers.plan(inventory)[0]
    return [
        Planned("activation maps and ROI values", tasks, "an _events.tsv file, or files.events"),
        Planned(
            "laminar profiles",
            layered.on if tasks else [],
            f"events, and {layered.need}",
            layered.uses,
        ),
    ]


def wire(scope: Scope[Settings]) -> list[TaskPorts]:
    """Runs without events are fitted too, for their time courses."""
    ports = scope.one(SessionPorts).runs
    return [
        wire_task(scope, task, {files.entities: ports[files.entities] for files in runs})
        for task, runs in scope.tasks(Kind.VASO).items()
    ]


def wire_events(scope: Scope[Settings], run: RunPorts) -> Port:
    name, rest = run.files.entities, scope.config.glm.baseline_conditions
    files = scope.session.events[name]
    return scope.graph.add(load_events, name, run=run.run, files=files, baseline_conditions=rest)


def wire_task(
    scope: Scope[Settings],
    name: Entities,
    runs: Mapping[Entities, RunPorts],
    more: Sequence[Port] = (),
) -> TaskPorts:
    """Model the `signals` of each run, and combine them. `more` are further `Regions`."""
    graph, config, drawn = scope.graph, scope.config, scope.one(RegionPorts)
    fits = {
        own: graph.add(
            fit_run,
            own,
            signals=run.signals,
            events=wire_events(scope, run),
            settings=config.glm,
            physio=find_physio(run.files) if config.hypercapnia.use_recording else (),
            co2_column=config.hypercapnia.column,
        )
        for own, run in runs.items()
    }
    all_fits = Gather(fits.values())
    activation = graph.add(map_activation, name, entities=name, runs=all_fits, settings=config.glm)
    shares = [tissues.gm_fractions.get(name) for tissues in scope.all(AnatomyPorts)]
    gm_fraction = next((share.or_none() for share in shares if share), None)
    cbv = {"cbv_rest": config.cbv_rest, "gm_fraction": gm_fraction}
    graph.add(profiles.map_cbv, name, activation=activation, **cbv)
    clusters = graph.add(courses.cluster_regions, name, activation=activation)
    parts = Gather([*drawn.parts, *more, clusters, *drawn.split(graph, name, clusters)])
    regions = graph.add(courses.join_regions, name, parts=parts)
    extracted = Gather(
        graph.add(courses.extract_courses, run, run=fit, regions=regions, **cbv)
        for run, fit in fits.items()
    )
    return TaskPorts(
        name,
        Gather(run.run for run in runs.values()),
        all_fits,
        activation,
        regions,
        gm_fraction,
        graph.add(profiles.measure_regions, name, entities=name, runs=extracted),
        graph.add(profiles.average_regions, name, entities=name, runs=extracted),
    )
