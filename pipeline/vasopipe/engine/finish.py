"""The last two nodes of a subject's workflow, which publish and hand on its results; running it."""

import contextlib
import logging
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vasopipe.engine.context import Context, Record
from vasopipe.engine.graph import Graph, identifier
from vasopipe.engine.node import Call, Endings, NoValue, Value
from vasopipe.engine.products import collect_products, collect_warnings, trace
from vasopipe.engine.record import Ledger, SubjectResult
from vasopipe.errors import AnalysisError, InputError
from vasopipe.study.derivatives import Product, prepare_output, published
from vasopipe.study.locks import locked
from vasopipe.study.names import Entities

# isort: split
from nipype.interfaces.base import File, SimpleInterface, TraitedSpec, traits
from nipype.pipeline import engine

_PUBLISH = "publish"
_OUTPUTS = {  # how the files' names end
    "tables": ".tsv",
    "summaries": "_desc-roi_summary.tsv",
    "profiles": "_desc-laminar_profile.tsv",
    "trial_averages": "_desc-trialaverage_timeseries.tsv",
    "images": ".nii.gz",
    "vaso": "_desc-boco_cbv.nii.gz",
    "bold": "_desc-preproc_bold.nii.gz",
    "statmaps": "_statmap.nii.gz",
    "brain_masks": "_desc-brain_mask.nii.gz",
    "layers": "_desc-equivol_dseg.nii.gz",
}


@dataclass(repr=False)
class Subject:
    """What is known of a subject before any node runs.

    `readers` are the nodes on which images depend to be used at all, and the results of `others`,
    sessions that are not analysed now, are kept. `derive` makes further files of the finished ones.
    """

    label: str
    bids_dir: Path | None
    ledger: Ledger
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    unused: dict[Path, str] = field(default_factory=dict)
    readers: dict[str, list[Path]] = field(default_factory=dict)
    others: list[Entities] = field(default_factory=list)
    calls: Mapping[str, Call] = field(default_factory=dict)
    derive: Callable[[list[Product]], list[Product]] | None = None

    def __deepcopy__(self, memo: object) -> "Subject":
        return self


def finish(graph: Graph, subject: Subject, raising: bool) -> engine.Workflow:
    """Complete the workflow. Unless it is `raising`, errors are left to the published result."""
    subject.calls = graph.calls
    call = Call(_publish, {"subject": subject, "parts": Endings(graph.parts)})
    outputs = _Results(
        out_dir=str(subject.ledger.out_dir), owner=subject.ledger.owner, raising=raising
    )
    node = graph.attach(_PUBLISH, call, always=True)
    graph.workflow.connect(node, "result", engine.Node(outputs, "outputnode"), "result")
    return graph.workflow


def run_workflow(workflow: engine.Workflow, ledger: Ledger) -> SubjectResult:
    """Run a subject's workflow in this process, with Nipype quiet meanwhile."""
    results = []

    def watch(node: engine.Node, status: str) -> None:
        ending = getattr(node.result.outputs, "result", None) if status == "end" else None
        if node.name == _PUBLISH and ending:
            results.append(_value(ending))
        elif isinstance(ending, NoValue) and ending.fatal:
            _value(ending)

    with contextlib.ExitStack() as stack:
        for name in ("workflow", "interface", "utils", "filemanip"):
            logger = logging.getLogger(f"nipype.{name}")
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL)
        stack.enter_context(locked(Path(workflow.base_dir, f"{workflow.name}.lock")))
        stack.enter_context(ledger.attempt())
        stack.enter_context(contextlib.chdir(workflow.base_dir))
        workflow.run("Linear", {"status_callback": watch})
    return results[0]


def _value(ending: Value | NoValue) -> Any:
    if isinstance(ending, NoValue):
        raise (InputError if ending.status == 2 else AnalysisError)(ending.message)
    return ending.load()


def _publish(
    context: Context, subject: Subject, parts: dict[str, Value | NoValue]
) -> SubjectResult:
    endings = {name: ending for part in parts.values() for name, ending in _value(part).items()}
    stopped = [ending for ending in endings.values() if isinstance(ending, NoValue)]
    for ending in (ending for ending in stopped if ending.fatal):
        _value(ending)  # with the disk full, earlier results are better than what is left
    _prune(context.folder.parent, subject)

    outcomes = list(trace(subject.calls, endings).values())
    failures = [NoValue(text, 2) for text in subject.problems] + [x for x in stopped if x.status]
    skipped = [ending.message for ending in stopped if ending.message and not ending.status]
    if not failures and not any(isinstance(o.result, Record) and o.result.done for o in outcomes):
        failures, skipped = [NoValue(message, 2) for message in skipped], []
    result = SubjectResult(
        min((failure.status for failure in failures), default=0),
        subject.ledger.out_dir / f"{subject.ledger.owner}.html",
        tuple(dict.fromkeys(failure.message for failure in failures)),
        collect_warnings(outcomes, [*subject.warnings, *skipped], subject.bids_dir),
        tuple(failure.trace for failure in failures if failure.trace),
    )
    unused = subject.unused | {
        path: reason.message.partition(": ")[2]
        for name, paths in subject.readers.items()
        if isinstance(reason := endings[name], NoValue)
        for path in paths
    }
    products = collect_products(
        subject.label,
        outcomes,
        result.errors,
        result.warnings,
        subject.settings,
        subject.bids_dir,
        unused,
    )
    products = [*(subject.derive(products) if subject.derive else ()), *products]
    prepare_output(subject.ledger.out_dir, subject.bids_dir)
    subject.ledger.publish(products, result, keep=[f"/{name}_" for name in subject.others])
    return result


def _prune(folder: Path, subject: Subject) -> None:
    """Remove the working files of nodes that are gone, such as all of an earlier version's."""
    spared = tuple(f"{identifier(str(name.without('sub')))}_" for name in subject.others)
    # A node that has moved to another part has two folders, and the later one is in use.
    by_age = sorted(folder.glob("*/*/"), key=lambda node: node.stat().st_mtime_ns)
    latest = {node.name: node for node in by_age}
    in_use = {node for name, node in latest.items() if name in subject.calls}
    for part in folder.glob("*/"):
        if part.name not in (_PUBLISH, "outputnode") and not part.name.startswith(spared):
            nodes = [node for node in part.glob("*/") if node in in_use]
            for stale in set(part.glob("*/")).difference(nodes) if nodes else [part]:
                shutil.rmtree(stale)


class _ResultInputs(TraitedSpec):
    result = traits.Any()
    out_dir = traits.Str()
    owner = traits.Str()
    raising = traits.Bool()


class _ResultOutputs(TraitedSpec):
    report = File()


for _name in _OUTPUTS:
    _ResultOutputs.add_class_trait(_name, traits.List(File()))


class _Results(SimpleInterface):
    """The published files, as lists of paths. It is no identity node, so that it can raise."""

    input_spec = _ResultInputs
    output_spec = _ResultOutputs
    _always_run = True

    def _run_interface(self, runtime: Any) -> Any:
        result, out = _value(self.inputs.result), Path(self.inputs.out_dir)
        if result.status and self.inputs.raising:
            raise AnalysisError(f"{' '.join(result.errors)} The rest is in {result.report}.")
        names = sorted(published(out, self.inputs.owner))
        for key, ending in _OUTPUTS.items():
            self._results[key] = [str(out / name) for name in names if name.endswith(ending)]
        self._results["report"] = str(result.report)
        return runtime
