"""Running a step command on the terminal."""

import argparse
import importlib
from dataclasses import fields

from vasopipe.cli.console import progress, say, warn


def run_step(name: str, args: argparse.Namespace, **parsed: object) -> int:
    """Only now is the command's code imported, so that `--help` is quick."""
    command = importlib.import_module(f"vasopipe.commands.{name}")
    given = {**vars(args), **parsed, "say": say, "warn": warn, "progress": progress}
    command.run(command.Options(**{key.name: given[key.name] for key in fields(command.Options)}))
    return 0
