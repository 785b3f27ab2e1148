"""From a session's inversion-recovery images or T1 map to its tissue fractions and a rim."""

from dataclasses import dataclass

from vasopipe.analyses.anatomy import t1, tissues
from vasopipe.analyses.anatomy.settings import Settings
from vasopipe.analyses.anatomy.sources import anatomy_source, describe_source, drawn_rim_path
from vasopipe.analyses.preprocess.workflow import SessionPorts
from vasopipe.analyses.scope import Inventory, Planned, Scope
from vasopipe.engine.node import Gather, Port
from vasopipe.errors import InputError
from vasopipe.study.kinds import Kind
from vasopipe.study.names import Entities


@dataclass(frozen=True)
class AnatomyPorts:
    """The `Relaxation`, the `TissueFractions` on the functional grid, and any automatic `Rim`.

    `gm_fractions` holds each task's GM signal fraction, which depends on its sequence.
    """

    relaxation: Port
    fractions: Port
    rim: Port | None
    gm_fractions: dict[Entities, Port]


def plan(inventory: Inventory[Settings]) -> list[Planned]:
    session, settings, uses, lack = inventory.session, inventory.config.anatomy, "", ""
    try:
        uses = describe_source(session, settings)
    except InputError as error:
        lack = str(error)
    source = anatomy_source(session, settings)
    mapped = Planned("T1 and tissue fractions", [source] if source else [], "T1", uses, lack)
    if session.rim:
        return [mapped]
    correct = f"a corrected one goes in {drawn_rim_path(session.entities)}"
    return [
        mapped,
        Planned("automatic rim", mapped.on if mapped.ready else [], "the fractions", correct),
    ]


def wire(scope: Scope[Settings]) -> list[AnatomyPorts]:
    if not (sources := plan(scope)[0].on):
        return []
    graph, session, ports = scope.graph, scope.session, scope.one(SessionPorts)
    name, tasks = session.entities, scope.tasks(Kind.VASO)
    common = {"entities": name, "space": ports.space, "settings": scope.config.anatomy}
    if sources == ["IRT1"]:
        relaxation = graph.add(t1.fit_inversions, name, files=session.inversions, **common)
    else:
        relaxation = graph.add(
            t1.load_t1_map, name, file=session.t1_map, signals=ports.signals or None, **common
        )
    found = {"entities": name, "relaxation": relaxation}
    first = next((run.run.or_none() for run in ports.runs.values() if run.signals), None)
    fine = graph.add(tissues.segment_tissues, name, run=first, tissue=scope.config.tissue, **found)
    coarse = graph.add(tissues.functional_fractions, name, fine=fine, space=ports.space)
    rim = None if session.rim else graph.add(tissues.make_rim, name, fractions=fine, **found)
    shares = {}
    for task, runs in tasks.items():
        aligned = Gather(ports.runs[files.entities].aligned for files in runs)
        shares[task] = graph.add(
            tissues.measure_gm_signal, task, entities=task, runs=aligned, fractions=coarse
        )
    return [AnatomyPorts(relaxation, coarse, rim, shares)]
