"""Analysing one subject: build the workflow, run it, and publish results and report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from vasopipe.errors import InputError
from vasopipe.interfaces.context import Record, Resources
from vasopipe.interfaces.node import NoValue
from vasopipe.study.anatomy import anatomy_source, drawn_rim_path
from vasopipe.study.config import Config
from vasopipe.study.derivatives import STATE, prepare_output, publish
from vasopipe.study.discovery import Session, select_sessions
from vasopipe.study.files import make_output_folder
from vasopipe.study.locks import locked
from vasopipe.study.names import Entities
from vasopipe.study.pointed import find_inputs
from vasopipe.study.unused import unused_images
from vasopipe.workflows.graph import Graph
from vasopipe.workflows.products import collect_products, collect_warnings
from vasopipe.workflows.session import init_session_wf


@dataclass(frozen=True)
class SubjectResult:
    """How a subject's analysis ended. `status` is 0 if done, 1 if part failed, 2 for bad input."""

    status: int
    report: Path
    errors: tuple[str, ...]
    warnings: tuple[str, ...]
    tracebacks: tuple[str, ...] = ()


def analyse_subject(
    bids_dir: Path,
    out_dir: Path,
    subject: str,
    config: Config | None = None,
    *,
    work_dir: Path | None = None,
    resources: Resources | None = None,
    session_labels: Sequence[str] = (),
) -> SubjectResult:
    """Run every analysis that a subject's files allow, recomputing only what has changed.

    With `session_labels`, the results of the other sessions are left as they are.
    """
    config = config or Config()
    try:
        sessions = find_inputs(bids_dir, subject, config)
    except InputError as error:
        sessions = [Session(Entities.of({"sub": subject}), (), problems=(str(error),))]
    return analyse_sessions(
        subject,
        sessions,
        out_dir,
        config,
        bids_dir=bids_dir,
        work_dir=work_dir,
        resources=resources,
        session_labels=session_labels,
    )


def analyse_sessions(
    subject: str,
    sessions: Sequence[Session],
    out_dir: Path,
    config: Config | None = None,
    *,
    bids_dir: Path | None = None,
    work_dir: Path | None = None,
    resources: Resources | None = None,
    session_labels: Sequence[str] = (),
) -> SubjectResult:
    """The same for files that have been found already, in a BIDS study or not."""
    config, owner = config or Config(), f"sub-{subject}"
    prepare_output(out_dir, bids_dir)
    graph = Graph(
        owner, make_output_folder(work_dir or out_dir / STATE / "work"), resources or Resources()
    )
    chosen = select_sessions(sessions, session_labels)
    others = [session.entities for session in sessions if session not in chosen]
    unused = unused_images(bids_dir, subject, sessions, config) if bids_dir else {}
    warnings = [warning for session in chosen for warning in session.warnings]
    warnings += config.unused_rules(subject, [run.entities for s in sessions for run in s.runs])
    warnings += [
        f"{name}: was not chosen. Any earlier results are kept, but are not in this report."
        for name in others
    ]
    problems = [NoValue(problem, 2) for session in chosen for problem in session.problems]
    if not chosen:
        problems.append(NoValue(f"{owner}: has no runs in the chosen sessions. Choose others.", 2))
    runs = []
    for session in chosen:
        kept = tuple(run for run in session.runs if not config.for_run(run.entities).exclude)
        warnings += [
            f"{r.entities}: is excluded by the config." for r in session.runs if r not in kept
        ]
        if kept:
            runs += init_session_wf(graph, replace(session, runs=kept), config)
            warnings += _missing_rim(session, config)

    with locked(out_dir / STATE / "locks" / f"{owner}.lock"), locked(Path(f"{graph.folder}.lock")):
        by_node = graph.run(keep=others)
        outcomes = list(by_node.values())
        for run in runs:
            if isinstance(reason := by_node[run.run.node].result, NoValue):
                unused |= {
                    file.image.path: reason.message.partition(": ")[2] for file in run.files.images
                }
        stopped = [outcome.result for outcome in outcomes if isinstance(outcome.result, NoValue)]
        failures = problems + [each for each in stopped if each.status]
        skipped = [each.message for each in stopped if each.message and not each.status]
        if not failures and not any(
            isinstance(o.result, Record) and o.result.done for o in outcomes
        ):
            failures, skipped = [NoValue(message, 2) for message in skipped], []
        errors = tuple(dict.fromkeys(failure.message for failure in failures))
        worries = collect_warnings(outcomes, [*warnings, *skipped], bids_dir)
        products = collect_products(subject, outcomes, errors, worries, config, bids_dir, unused)
        publish(out_dir, owner, products, keep=[f"/{name}_" for name in others])
    return SubjectResult(
        min((failure.status for failure in failures), default=0),
        out_dir / f"{owner}.html",
        errors,
        worries,
        tuple(failure.trace for failure in failures if failure.trace),
    )


def _missing_rim(session: Session, config: Config) -> list[str]:
    if session.rim or anatomy_source(session, config.anatomy):
        return []
    place = drawn_rim_path(session.entities)
    return [
        f"{session.entities}: has no rim, so there are no layers. Draw one on an image among the "
        f"results (for VASO, the T1-weighted EPI), and save it as {place}."
    ]
