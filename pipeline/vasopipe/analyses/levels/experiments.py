"""Which runs of a session are compared with each other."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from vasopipe.analyses.scope import Inventory
from vasopipe.study.config import StudyConfig
from vasopipe.study.kinds import (
    Kind,
    level_cycle,
    number_label,
)
from vasopipe.study.names import Entities
from vasopipe.study.run import RunFiles


@dataclass(frozen=True)
class Level:
    """One level at one echo time (s) in one or more runs, which are modelled as the task `name`.

    `value` is the MT level, the b-value, or 0 before and 1 after iron oxide. `runs` holds each
    run with the number of its echo.
    """

    name: Entities
    contrast: str
    value: float
    echo_time: float | None
    runs: tuple[tuple[Entities, int], ...]
    has_events: bool


@dataclass(frozen=True)
class Experiment:
    """The levels of one kind, task and series, lowest first, and any fully relaxed runs."""

    name: Entities
    kind: Kind
    levels: tuple[Level, ...]
    relaxed: tuple[Entities, ...] = ()

    @property
    def active(self) -> list[Level]:
        return [level for level in self.levels if level.has_events]

    def twins(self) -> str:
        """A complaint, if a level was acquired in two ways."""
        seen: dict[tuple[float, float | None], Level] = {}
        for level in self.active:
            if (twin := seen.setdefault((level.value, level.echo_time), level)) is not level:
                return (
                    f"needs one acquisition a level, but has {twin.name} and {level.name}. Give "
                    "each its own companion.series, or let repeats differ in run- alone."
                )
        return ""

    def without_spare_run(self) -> tuple["Experiment", Level] | None:
        """The experiment less the first run at its lowest level, and that run alone as a level.

        None if some level would be left without a run.
        """
        lowest = self.active[0]
        spare = lowest.runs[0]
        levels = tuple(
            replace(level, runs=tuple(own for own in level.runs if own[0] != spare[0]))
            for level in self.levels
        )
        if not all(level.runs for level in levels):
            return None
        return replace(self, levels=levels), replace(lowest, runs=(spare,))


def labelled(entities: Entities, label: str | None) -> Entities:
    """The same name with a `mod` entity, which tells a companion's results from VASO's."""
    return Entities.of(dict(entities.pairs) | {"mod": label})


def echo_label(echo_time: float | None, among: Iterable[float | None]) -> str:
    """The echo time in ms as part of a label, where there are several."""
    several = echo_time is not None and len(set(among)) > 1
    return f"te{number_label(1000 * (echo_time or 0))}" if several else ""


def find_experiments(inventory: Inventory[StudyConfig], kind: Kind) -> list[Experiment]:
    """Group the runs that the config names. Those without events serve every task."""
    session, config = inventory.session, inventory.config
    groups: dict[str | None, list[RunFiles]] = defaultdict(list)
    for files in session.runs:
        if inventory.kind(files) is kind:
            groups[config.for_run(files.entities).companion.series].append(files)
    experiments = []
    for series, members in groups.items():
        relaxed = [f.entities for f in members if config.for_run(f.entities).companion.relaxed]
        levels = _levels([f for f in members if f.entities not in relaxed], kind, inventory)
        tasks = [level.name.get("task") for level in levels if level.has_events]
        for task in dict.fromkeys(tasks or [members[0].entities.get("task")]):
            own = [each for each in levels if each.name.get("task") == task or not each.has_events]
            name = Entities.of(dict(session.entities.pairs) | {"task": task, "acq": series})
            experiments.append(Experiment(labelled(name, kind), kind, tuple(own), tuple(relaxed)))
    return experiments


def _levels(members: list[RunFiles], kind: Kind, inventory: Inventory[StudyConfig]) -> list[Level]:
    """Only diffusion experiments use the later echoes of a run."""
    session, config, echoes = inventory.session, inventory.config, {}
    for files in members:
        known = inventory.acquisition(files).echo_times
        times: Sequence[float | None] = [round(time, 5) for time in known] if known else [None]
        echoes[files.entities] = list(
            zip((file.echo for file in files.images), times, strict=False)
        )
    if kind is not Kind.DIFFUSION:
        echoes = {run: own[:1] for run, own in echoes.items()}
    among = [time for own in echoes.values() for _, time in own]
    found: dict[Entities, Level] = {}
    for run, own in echoes.items():
        given = config.for_run(run).companion
        for contrast, value in dict.fromkeys(level_cycle(given)):
            for echo, time in own:
                label = f"{given.series or ''}{contrast}{echo_label(time, among)}"
                name = labelled(run.task, label)
                level = found.get(name, Level(name, contrast, value, time, (), False))
                has_events = level.has_events or bool(session.events[run].files)
                found[name] = replace(level, runs=(*level.runs, (run, echo)), has_events=has_events)
    return sorted(found.values(), key=lambda level: (level.value, level.echo_time or 0))
