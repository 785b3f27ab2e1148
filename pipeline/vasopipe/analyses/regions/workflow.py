"""From a session's rim, masks and anatomy to its layers and regions."""

from dataclasses import dataclass, replace

from vasopipe.analyses.anatomy import workflow as anatomy
from vasopipe.analyses.anatomy.report import no_rim
from vasopipe.analyses.anatomy.sources import drawn_rim_path
from vasopipe.analyses.anatomy.workflow import AnatomyPorts, RimPorts
from vasopipe.analyses.preprocess.workflow import SessionPorts
from vasopipe.analyses.regions import masks
from vasopipe.analyses.regions.layers import make_layers
from vasopipe.analyses.regions.rim import check_rim, show_layers, show_rim, tabulate_fit
from vasopipe.analyses.regions.settings import Settings
from vasopipe.analyses.scope import Inventory, Planned, Scope
from vasopipe.engine.graph import Graph
from vasopipe.engine.node import Gather, Port


@dataclass(frozen=True)
class RegionPorts:
    """The `Regions` of each ROI, any `Cortex`, and the `TissueFractions` to split regions by."""

    parts: tuple[Port, ...]
    cortex: Port | None
    fractions: Port | None

    def split(self, graph: Graph, about: object, regions: Port) -> list[Port]:
        """The port of the surface and deep halves of some `Regions`, if they can have any."""
        if self.fractions is None:
            return []
        return [graph.add(masks.split_regions, about, regions=regions, fractions=self.fractions)]


def plan(inventory: Inventory[Settings]) -> list[Planned]:
    session, (tissues, *automatic) = inventory.session, anatomy.plan(inventory)
    rois, place = ["gm", *session.rois], drawn_rim_path(session.entities)
    return [
        Planned(
            "layers",
            rois if session.rim or automatic[0].on else [],
            f"{place} or an automatic rim",
            f"for {', '.join(rois)}",
        ),
        Planned(
            "surface and deep halves of the ROIs",
            tissues.on if inventory.config.anatomy.split else [],
            "the fractions, and anatomy.split",
            "by CSF fraction",
        ),
    ]


def wire(scope: Scope[Settings]) -> list[RegionPorts]:
    graph, name, ports = scope.graph, scope.session.entities, scope.one(SessionPorts)
    (_, halved), tissues = plan(scope), next(iter(scope.all(AnatomyPorts)), None)
    common, cortex, parts = {"space": ports.space, "settings": scope.config.profiles}, None, []
    images, other = {"entities": name, "space": ports.space}, scope.one(RimPorts)
    if rim := ports.rim or other.rim:
        graph.add(
            show_rim, name, rim=rim, relaxation=tissues and tissues.relaxation.or_none(), **images
        )
        cortex = graph.add(make_layers, name, entities=name, rim=rim, settings=scope.config.layers)
        parts.append(graph.add(masks.gm_regions, name, cortex=cortex, **common))
        graph.add(check_rim, name, rim=rim, runs=ports.signals, **images)
        graph.add(show_layers, name, cortex=cortex, runs=ports.signals, **images)
    else:
        scope.warnings.append(no_rim(name))
    # A mask does not go down with an automatic rim that failed.
    ribbon = cortex.or_none() if cortex and ports.rim is None else cortex
    parts += [
        graph.add(masks.mask_regions, f"{name}_{roi}", name=roi, file=f, cortex=ribbon, **common)
        for roi, f in {**scope.session.rois, **other.masks}.items()
    ]
    if other.rim:
        graph.add(tabulate_fit, name, entities=name, rim=rim, parts=Gather(parts))
    found = RegionPorts((), cortex, tissues.fractions if tissues and halved.on else None)
    parts += [halves for part in parts for halves in found.split(graph, part.node, part)]
    return [replace(found, parts=tuple(parts))]
