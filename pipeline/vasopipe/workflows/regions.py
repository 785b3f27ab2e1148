"""From a session's rim, masks and anatomy to its layers and regions."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from vasopipe.interfaces import anatomy, layers
from vasopipe.interfaces.node import Gather, Port
from vasopipe.study.config import Config
from vasopipe.study.discovery import Session
from vasopipe.study.names import Entities
from vasopipe.workflows.anatomy import init_anatomy_wf
from vasopipe.workflows.graph import Graph
from vasopipe.workflows.preprocess import RunPorts


@dataclass(frozen=True)
class RegionPorts:
    """The `Regions` of each ROI and, where there are any, the `Cortex` and the `TissueFractions`.

    `gm_fractions` holds each task's GM signal fraction, which depends on its sequence.
    """

    parts: tuple[Port, ...]
    cortex: Port | None = None
    fractions: Port | None = None
    gm_fractions: Mapping[Entities, Port] = field(default_factory=dict)
    splitting: bool = False

    def gm_fraction_of(self, task: Entities) -> Port | None:
        """The optional port of a task's GM signal fraction."""
        return self.gm_fractions[task].or_none() if task in self.gm_fractions else None

    def split(self, graph: Graph, about: object, regions: Port) -> list[Port]:
        """The port of the surface and deep halves of some `Regions`, if they can have any."""
        if self.fractions is None or not self.splitting:
            return []
        return [graph.add(anatomy.split_regions, about, regions=regions, fractions=self.fractions)]


def init_regions_wf(
    graph: Graph,
    session: Session,
    config: Config,
    space: Port,
    runs: Sequence[RunPorts],
    signals: Gather,
    rim: Port | None,
) -> RegionPorts:
    """Make layers from the drawn or else the automatic rim, and regions for GM and each mask."""
    name, cortex, parts = session.entities, None, []
    tissues = init_anatomy_wf(graph, session, config, space, runs, signals)
    if rim is None and tissues:
        found = {"relaxation": tissues.relaxation, "fractions": tissues.fine}
        rim = graph.add(anatomy.make_rim, name, entities=name, **found)
    common = {"space": space, "settings": config.profiles}
    if rim is not None:
        t1 = tissues and tissues.relaxation.or_none()
        graph.add(anatomy.show_rim, name, entities=name, rim=rim, space=space, relaxation=t1)
        cortex = graph.add(layers.make_layers, name, entities=name, rim=rim, settings=config.layers)
        parts.append(graph.add(layers.gm_regions, name, cortex=cortex, **common))
        images = {"entities": name, "space": space, "runs": signals}
        graph.add(layers.check_rim, name, rim=rim, **images)
        graph.add(layers.show_layers, name, cortex=cortex, **images)
    # A mask does not go down with an automatic rim that failed.
    ribbon = cortex.or_none() if cortex and session.rim is None else cortex
    parts += [
        graph.add(layers.mask_regions, f"{name}_{roi}", name=roi, file=f, cortex=ribbon, **common)
        for roi, f in session.rois.items()
    ]
    if tissues is None:
        return RegionPorts(tuple(parts), cortex)
    shares = _gm_fractions(graph, runs, tissues.fractions)
    ports = RegionPorts((), cortex, tissues.fractions, shares, config.anatomy.split)
    parts += [halves for part in parts for halves in ports.split(graph, part.node, part)]
    return replace(ports, parts=tuple(parts))


def _gm_fractions(graph: Graph, runs: Sequence[RunPorts], fractions: Port) -> dict[Entities, Port]:
    tasks = defaultdict(list)
    for run in runs:
        tasks[run.files.entities.without("run", "dir")].append(run.aligned)
    return {
        task: graph.add(
            anatomy.measure_gm_signal, task, entities=task, runs=Gather(own), fractions=fractions
        )
        for task, own in tasks.items()
    }
