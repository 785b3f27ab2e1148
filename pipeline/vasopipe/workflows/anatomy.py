"""From a session's inversion-recovery images or T1 map to its tissue fractions."""

from collections.abc import Sequence
from dataclasses import dataclass

from vasopipe.interfaces import anatomy
from vasopipe.interfaces.node import Gather, Port
from vasopipe.study.anatomy import anatomy_source
from vasopipe.study.config import Config
from vasopipe.study.discovery import Session
from vasopipe.workflows.graph import Graph
from vasopipe.workflows.preprocess import RunPorts


@dataclass(frozen=True)
class AnatomyPorts:
    """The `Relaxation`, and `TissueFractions` on its grid and on the functional one."""

    relaxation: Port
    fine: Port
    fractions: Port


def init_anatomy_wf(
    graph: Graph,
    session: Session,
    config: Config,
    space: Port,
    runs: Sequence[RunPorts],
    signals: Gather,
) -> AnatomyPorts | None:
    """Map T1 in the session's space, and read it as tissues. None if there is nothing to use."""
    name, source = session.entities, anatomy_source(session, config.anatomy)
    if source is None:
        return None
    common = {"entities": name, "space": space, "settings": config.anatomy}
    if source == "IRT1":
        relaxation = graph.add(anatomy.fit_inversions, name, files=session.inversions, **common)
    else:
        relaxation = graph.add(
            anatomy.load_t1_map, name, file=session.t1_map, signals=signals or None, **common
        )
    fine = graph.add(
        anatomy.segment_tissues,
        name,
        entities=name,
        relaxation=relaxation,
        run=runs[0].run.or_none() if runs else None,
        tissue=config.tissue,
    )
    coarse = graph.add(anatomy.functional_fractions, name, fine=fine, space=space)
    return AnatomyPorts(relaxation, fine, coarse)
