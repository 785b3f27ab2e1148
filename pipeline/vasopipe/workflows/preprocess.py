"""From a session's files to its runs in one space."""

from contextlib import suppress
from dataclasses import dataclass

from vasopipe.errors import InputError
from vasopipe.interfaces import inputs, motion
from vasopipe.interfaces.brain import find_brain
from vasopipe.interfaces.node import Gather, Port
from vasopipe.interfaces.resampling import resample_run
from vasopipe.steps.response import HYPERCAPNIA
from vasopipe.study.companions.kinds import AFTER, Kind, kind_of
from vasopipe.study.config import Config
from vasopipe.study.discovery import EventFiles, Session
from vasopipe.study.events import read_events
from vasopipe.study.run import RunFiles
from vasopipe.workflows.graph import Graph


@dataclass(frozen=True)
class RunPorts:
    """A run's files, and the ports of its `Run`, its `Events` and its `Aligned` series."""

    files: RunFiles
    run: Port
    events: Port
    aligned: Port
    kind: Kind = Kind.VASO


def init_preprocess_wf(
    graph: Graph, session: Session, config: Config, rim: Port | None
) -> tuple[Port, list[RunPorts]]:
    """Examine, realign and resample every run. Returns the session's `Space`, and the runs.

    The space is that of a VASO run, if there is one.
    """
    examined, motions, ranks, kinds = {}, {}, {}, {}
    for files in session.runs:
        name, settings = files.entities, config.for_run(files.entities)
        kind = kinds[name] = kind_of(files, settings.companion)
        run = examined[name] = graph.add(
            inputs.examine,
            name,
            files=files,
            timing=settings.timing,
            volumes=settings.volumes,
            acquisition=settings.acquisition,
            companion=None if kind is Kind.VASO else settings.companion,
        )
        motions[name] = graph.add(
            motion.estimate_motion,
            name,
            selection=graph.add(inputs.select_volumes, name, run=run),
            weights=session.weights,
            enabled=settings.motion.enabled,
        )
        ranks[name] = (
            kind is not Kind.VASO,
            not settings.motion.reference,
            settings.companion.relaxed or settings.companion.iron_oxide == AFTER,
            _is_calibration(session.events[name]),
        )
    candidates = Gather(motions[name] for name in sorted(motions, key=ranks.__getitem__))
    pinned = tuple(name for name in motions if config.for_run(name).motion.reference)
    space = graph.add(motion.choose_space, session.entities, candidates=candidates, pinned=pinned)
    brain = graph.add(
        find_brain,
        session.entities,
        entities=session.entities,
        space=space,
        rim=rim and rim.or_none(),
        settings=config.brain,
    )

    runs = []
    for files in session.runs:
        name, run = files.entities, examined[files.entities]
        events = graph.add(
            inputs.load_events,
            name,
            run=run,
            files=session.events[name],
            baseline_conditions=config.glm.baseline_conditions,
        )
        choices = config.for_run(name).motion
        placement = graph.add(
            motion.place_run, name, run=run, own=motions[name], space=space, settings=choices
        )
        aligned = graph.add(resample_run, name, run=run, placement=placement, brain=brain)
        runs.append(RunPorts(files, run, events, aligned, kinds[name]))
    return space, runs


def _is_calibration(files: EventFiles) -> bool:
    """Masks are drawn on the task runs, so a hypercapnia run does not define the space."""
    with suppress(InputError):  # the node that loads the events reports this
        tables = [files] if files.names else [EventFiles((file,)) for file in files.files]
        return any(HYPERCAPNIA in read_events(table).by_condition() for table in tables)
    return False
