"""Gathering what the nodes made into a subject's files: results, merged tables and the report."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from vasopipe.engine.context import Record, SharedTable
from vasopipe.engine.node import Call, NoValue, Value, load_record
from vasopipe.report.page import Section, pictures_in
from vasopipe.report.page import table as table_block
from vasopipe.report.sections import INPUT
from vasopipe.report.subject import subject_page
from vasopipe.study import schema
from vasopipe.study.derivatives import REFERENCE_ENDING, Product, settings_name
from vasopipe.study.files import FileRef, format_table


@dataclass(frozen=True)
class Outcome:
    """How a node ended, with the input files and the settings that went into it."""

    result: Record | NoValue
    sources: tuple[Path, ...]
    settings: tuple[schema.Section, ...]


def trace(calls: Mapping[str, Call], endings: Mapping[str, Value | NoValue]) -> dict[str, Outcome]:
    """Follow the input files and the settings through the calls that have ended."""
    found: dict[str, Outcome] = {}
    for name in (name for name in calls if name in endings):
        call, result = calls[name], endings[name]
        earlier = [found[p.node] for p in call.ports() if isinstance(endings[p.node], Value)]
        own = list(_leaves(list(call.arguments.values())))
        sources = [x.path for x in own if isinstance(x, FileRef)]
        settings = [x for x in own if isinstance(x, schema.Section)]
        found[name] = Outcome(
            load_record(result) if isinstance(result, Value) else result,
            tuple(dict.fromkeys([*(x for o in earlier for x in o.sources), *sources])),
            tuple(dict.fromkeys([*(x for o in earlier for x in o.settings), *settings])),
        )
    return found


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _leaves(item)
    elif isinstance(value, dict):
        yield from _leaves(list(value.values()))
    elif dataclasses.is_dataclass(value) and not isinstance(value, FileRef | type):
        yield from _leaves(vars(value))
    else:
        yield value


def collect_warnings(
    outcomes: Sequence[Outcome], others: Sequence[str], bids_dir: Path | None
) -> tuple[str, ...]:
    """Each warning once, with paths given from the study's root."""
    warnings = [*others, *(w for record in _records(outcomes) for w in record.warnings)]
    if bids_dir is not None:
        warnings = [warning.replace(f"{bids_dir.absolute()}{os.sep}", "") for warning in warnings]
    return tuple(dict.fromkeys(warnings))


def collect_products(
    subject: str,
    outcomes: Sequence[Outcome],
    errors: Sequence[str],
    warnings: Sequence[str],
    settings: dict[str, Any],
    bids_dir: Path | None,
    unused: dict[Path, str],
) -> list[Product]:
    """All of a subject's files, with the report last."""
    products = []
    names = (product.name for record in _records(outcomes) for product in record.products)
    spaces = {Path(name).parents[1]: name for name in names if name.endswith(REFERENCE_ENDING)}
    tables: dict[str, list[tuple[SharedTable, Outcome]]] = defaultdict(list)
    for outcome in outcomes:
        for record in _records([outcome]):
            origin = _provenance([outcome], bids_dir)
            products += [
                replace(p, sidecar=p.sidecar and {**_required(p, spaces), **p.sidecar, **origin})
                for p in record.products
            ]
            for table in record.tables:
                tables[table.name].append((table, outcome))
    for name, parts in tables.items():
        rows = pd.concat(table.rows for table, _ in parts)
        origin = _provenance([outcome for _, outcome in parts], bids_dir)
        products.append(Product(name, format_table(rows), parts[0][0].sidecar | origin))

    records = _records(outcomes)
    sections = [section for record in records for section in record.sections]
    if unused:
        listed = pd.DataFrame(
            {"Image": [path.name for path in unused], "Why": list(unused.values())}
        )
        caption = f"Images that were found and not used: {len(unused)}"
        sections.append(Section(INPUT, (table_block(listed, caption, folded=len(unused) > 10),)))
    products += figure_products(f"sub-{subject}", sections)
    page = subject_page(
        subject,
        done=[item for record in records for item in record.done],
        errors=errors,
        warnings=warnings,
        evidence=sections,
        methods=[method for record in records for method in record.methods],
        cited=[reference for record in records for reference in record.references],
    )
    return [
        *products,
        settings_product(f"sub-{subject}", settings),
        Product(f"sub-{subject}.html", page),
    ]


def figure_products(owner: str, sections: Sequence[Section]) -> list[Product]:
    """The pictures of a report as SVG files."""
    pictures = {b.name: b for section in sections for b in pictures_in(section.blocks)}
    return [Product(f"{owner}/figures/{name}.svg", p.svg.decode()) for name, p in pictures.items()]


def settings_product(owner: str, settings: dict[str, Any]) -> Product:
    """The settings in force, as a file that `--config` can read."""
    text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
    return Product(settings_name(owner), text)


def _required(product: Product, spaces: dict[Path, str]) -> dict[str, Any]:
    """What BIDS asks of every derived image. `spaces` has each session's reference."""
    if not product.name.endswith(".nii.gz"):
        return {}
    reference = spaces.get(Path(product.name).parents[1])
    return {
        "SkullStripped": False,
        "SpatialReference": f"bids::{reference}" if reference else "orig",
    }


def _records(outcomes: Sequence[Outcome]) -> list[Record]:
    return [outcome.result for outcome in outcomes if isinstance(outcome.result, Record)]


def _provenance(outcomes: Sequence[Outcome], bids_dir: Path | None) -> dict[str, Any]:
    """The input files behind a result, and its settings: a list of them where runs differ."""
    root = bids_dir.absolute() if bids_dir else None
    sources = [
        f"bids:raw:{path.relative_to(root).as_posix()}"
        if root and path.is_relative_to(root)
        else path.as_uri()
        for path in dict.fromkeys(path for outcome in outcomes for path in outcome.sources)
    ]
    parameters = defaultdict(list)
    for section in dict.fromkeys(each for outcome in outcomes for each in outcome.settings):
        if values := section.model_dump(mode="json", exclude_none=True):
            parameters[type(section).__name__.lower()].append(values)
    single = {name: each[0] if len(each) == 1 else each for name, each in parameters.items()}
    return {"Sources": sources, "Parameters": single}
