"""What the commands that analyse subjects share: their options, and one process a subject."""

import argparse
import multiprocessing
import os
import sys
import threading
import traceback
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from vasopipe.cli.console import progress, say, warn
from vasopipe.cli.main import positive_number
from vasopipe.errors import InputError, describe
from vasopipe.study.log import Log

if TYPE_CHECKING:
    from vasopipe.workflows.subject import SubjectResult

Job = Callable[..., "SubjectResult"]


def add_participant_label(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--participant-label",
        "--participant_label",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="the subjects to take (default: all)",
    )


def add_session_label(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--session-label",
        "--session_label",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="the sessions to take (default: all); the results of others are left alone",
    )


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", type=Path, metavar="F", help="settings (default: BIDS/code/vasopipe.yaml)"
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "--mem-gb", "--mem", type=positive_number, metavar="G", help="memory to stay within"
    )
    parser.add_argument(
        "--mem-mb", "--mem_mb", type=_megabytes, dest="mem_gb", metavar="M", help="the same in MB"
    )
    parser.add_argument(
        "-v", "--verbose", action="count", default=0, help="list the files of the results"
    )
    parser.add_argument(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="the folder for working files (default: OUT/.vasopipe/work)",
    )


def _megabytes(text: str) -> float:
    return positive_number(text) / 1024


def list_results(args: argparse.Namespace, owner: str) -> None:
    from vasopipe.study.derivatives import published

    for name in published(args.output, owner) if args.verbose else ():
        say(f"result: {name}")


def run_subjects(
    jobs: Mapping[str, Job],
    args: argparse.Namespace,
    inputs: Callable[[str], str] = lambda subject: "",
) -> int:
    """Run each subject's job in a process of its own, so that none can take the others down.

    The logs go to `args.output`. `inputs` gives the digest for a subject's receipt.
    """
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    statuses = {}
    for subject, job in jobs.items():
        task = (job, f"sub-{subject}", inputs(subject), args)
        worker = context.Process(target=_work, args=task)  # type: ignore[attr-defined]
        worker.start()
        worker.join()
        statuses[subject] = worker.exitcode if worker.exitcode in (0, 2) else 1
        if worker.exitcode < 0:
            message = (
                f"error: sub-{subject}: its process was killed by signal {-worker.exitcode}, "
                "perhaps for want of memory. Repeat the command, with a lower --mem-gb or --nprocs."
            )
            say(message)
            Log(args.output, f"sub-{subject}").write(message)
    failed = [f"sub-{subject}" for subject, status in statuses.items() if status]
    if failed and len(jobs) > 1:
        say(f"{len(failed)} of {len(jobs)} subjects had errors: {', '.join(failed)}.")
    return min((status for status in statuses.values() if status), default=0)


def _work(job: Job, owner: str, inputs: str, args: argparse.Namespace) -> None:
    from threadpoolctl import threadpool_limits

    from vasopipe.interfaces.context import Resources
    from vasopipe.workflows.record import run_on_record

    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        with threadpool_limits(1):
            resources = Resources(args.nprocs, args.mem_gb, progress)
            analyse = partial(job, work_dir=args.work_dir)
            result = run_on_record(analyse, args.output, owner, resources, inputs)
    except KeyboardInterrupt:
        sys.exit(1)
    except Exception as error:
        say(traceback.format_exc() if args.debug else f"error: {describe(error)}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    list_results(args, owner)
    warn(result.warnings)
    for message in result.tracebacks if args.debug else ():
        say(message)
    for message in result.errors:
        say(f"error: {message}")
    print(result.report, flush=True)
    sys.exit(result.status)


def _end_with_parent() -> None:
    """A killed command must not leave a worker that goes on writing."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
