"""Nodes that read a run's description: its volumes and their times, and its events."""

from dataclasses import dataclass

import pandas as pd

from vasopipe.interfaces.context import Context
from vasopipe.report import sections
from vasopipe.report.page import table
from vasopipe.study.companions.examine import examine_any
from vasopipe.study.companions.kinds import RELAXED
from vasopipe.study.config import Acquisition, RunSettings, Timing, Volumes
from vasopipe.study.discovery import EventFiles
from vasopipe.study.events import Events, fit_to_run, read_events
from vasopipe.study.files import FileRef
from vasopipe.study.names import Entities
from vasopipe.study.run import Run, RunFiles
from vasopipe.study.settings.companions import Companion


@dataclass(frozen=True)
class Selection:
    """The file and the usable volumes of each contrast's first echo: all that motion depends on."""

    entities: Entities
    volumes: dict[str, tuple[FileRef, tuple[int, ...]]]


def examine(
    context: Context,
    files: RunFiles,
    timing: Timing,
    volumes: Volumes,
    acquisition: Acquisition,
    companion: Companion | None = None,
) -> Run:
    settings = RunSettings(
        timing=timing, volumes=volumes, acquisition=acquisition, companion=companion or Companion()
    )
    with context.progress(f"{files.entities}: examining", 1) as advance:
        run = examine_any(files, settings)
        advance()
    context.warn(*run.warnings)
    rows = [
        (f.subject, f.value, f"ASSUMED: {f.source}" if f.assumed else f.source)
        for f in run.findings
    ]
    found = pd.DataFrame(rows, columns=["What", "Value", "From"])
    context.show(sections.INPUT, table(found, str(run.entities)))
    return run


def select_volumes(context: Context, run: Run) -> Selection:
    streams = map(run.stream, run.contrasts)
    return Selection(run.entities, {s.contrast: (s.image, s.indices) for s in streams})


def load_events(
    context: Context, run: Run, files: EventFiles, baseline_conditions: tuple[str, ...]
) -> Events:
    if run.contrasts == (RELAXED,):
        return Events()
    listed = read_events(files, run)
    events = fit_to_run(listed, run, baseline_conditions)
    context.warn(*events.warnings)
    if listed.source:
        context.show(sections.INPUT, f"Events of {run.entities}: {events.summary(listed)}.")
    return events
