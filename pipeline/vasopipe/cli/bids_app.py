"""`vasopipe BIDS OUT LEVEL`: every analysis that each subject's files allow, or the group's."""

import argparse
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from vasopipe.cli import analysis
from vasopipe.cli.console import warn
from vasopipe.errors import InputError

if TYPE_CHECKING:
    from vasopipe.study.config import Config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("bids_dir", type=Path, metavar="BIDS", help="the root of the study")
    parser.add_argument("output", type=Path, metavar="OUT", help="the folder for the results")
    parser.add_argument(
        "level",
        choices=["participant", "group"],
        help="analyse each subject, or combine the results of the subjects",
    )
    analysis.add_participant_label(parser)
    analysis.add_session_label(parser)
    analysis.add_options(parser)
    parser.add_argument(
        "--skip-bids-validator",
        "--skip_bids_validator",
        "--skip-bids-validation",
        "--skip_bids_validation",
        action="store_true",
        help="has no effect: studies need not be valid BIDS",
    )


def run(args: argparse.Namespace) -> int:
    from vasopipe.study.config import find_config, load_config
    from vasopipe.study.discovery import check_sessions, list_subjects

    subjects = list_subjects(args.bids_dir, args.participant_label)
    if args.session_label and args.level == "group":
        raise InputError(
            "The group level takes every session that has results. Leave --session-label out."
        )
    subjects = check_sessions(args.bids_dir, subjects, args.session_label)
    config = load_config(find_config(args.bids_dir, args.config))
    level = _group if args.level == "group" else _participants
    return level(args, subjects, config)


def _participants(args: argparse.Namespace, subjects: list[str], config: "Config") -> int:
    from vasopipe.study.derivatives import prepare_output

    prepare_output(args.output, args.bids_dir)

    from vasopipe.study.freshness import subject_inputs
    from vasopipe.workflows.subject import analyse_subject

    labels = args.session_label
    jobs = {
        subject: partial(
            analyse_subject, args.bids_dir, args.output, subject, config, session_labels=labels
        )
        for subject in subjects
    }
    if labels:  # a scheduler must not take some sessions for the whole subject
        return analysis.run_subjects(jobs, args)
    return analysis.run_subjects(jobs, args, partial(subject_inputs, args.bids_dir, config=config))


def _group(args: argparse.Namespace, subjects: list[str], config: "Config") -> int:
    from vasopipe.workflows.group import analyse_group

    result = analyse_group(args.bids_dir, args.output, subjects, config)
    analysis.list_results(args, "group")
    warn(result.warnings)
    print(result.report)
    return 0
