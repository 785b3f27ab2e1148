"""What the report says of the arterial and venous split, and of its assumptions."""

from collections.abc import Sequence

import pandas as pd

from vasopipe.analyses.response.tables import UNITS, show_rows
from vasopipe.engine.context import Context
from vasopipe.report import references, sections
from vasopipe.report.page import Notice, table
from vasopipe.steps.physiology.split import (
    ARTERIAL,
    SHARE,
    TOTAL,
    VENOUS,
    WIDEST_SHARE,
    EchoChanges,
    SplitModel,
    split_cbv,
)
from vasopipe.steps.regions import Region
from vasopipe.study.names import Entities

FIELLER_1954 = "Fieller EC (1954). Journal of the Royal Statistical Society B 16:175–185."


def report_split(
    context: Context,
    entities: Entities,
    rows: pd.DataFrame,
    regions: Sequence[Region],
    echoes: dict[str, EchoChanges],
    model: SplitModel,
    csf_corrected: bool,
) -> None:
    show_rows(
        context,
        sections.ECHOES,
        entities,
        rows,
        "split",
        "arterial and venous ΔCBV",
        (ARTERIAL, VENOUS, TOTAL),
    )
    _judge(context, entities, rows[rows.quantity == SHARE])
    _sensitivity(context, entities, regions, echoes, model)
    context.describe(
        "ΔCBV was split into an arterial and a venous part by a noise-weighted fit of the "
        "three-compartment model to all echoes (Huber 2015), with T2* of "
        f"{1000 * model.t2star_arterial:g}, {1000 * model.t2star_venous:g} and "
        f"{1000 * model.t2star_gm:g} ms for arterial blood, venous blood and GM and a venous-minus-"
        f"tissue ΔR2* of {model.venous_dr2star:g} /s, after correcting for the noise floor"
        f"{' and for the signal of CSF' if csf_corrected else ''}. Intervals carry the covariance "
        "of the echoes; that of the venous share follows Fieller (1954).",
        references.HUBER_2015,
        FIELLER_1954,
    )
    context.announce(f"{entities}: arterial and venous CBV")


def _judge(context: Context, entities: Entities, shares: pd.DataFrame) -> None:
    vague = shares[~(shares.ci_high - shares.ci_low <= WIDEST_SHARE)]
    if vague.empty:
        return
    whole = vague[vague.layer == 0]
    places = [f"ROI {roi} ({', '.join(own.condition)})" for roi, own in whole.groupby("roi")]
    if layers := len(vague) - len(whole):
        places.append(f"{layers} of {(shares.layer > 0).sum()} layer values")
    text = (
        f"{entities}: the data cannot support the arterial and venous split in "
        f"{' and '.join(places)}: the venous share's interval is wider than {WIDEST_SHARE:g} "
        "points. Use larger ROIs, more runs, or the group's split."
    )
    context.show(sections.ECHOES, Notice("warning", text))
    if len(whole):
        context.warn(text)


def _sensitivity(
    context: Context,
    entities: Entities,
    regions: Sequence[Region],
    echoes: dict[str, EchoChanges],
    model: SplitModel,
) -> None:
    parts = []
    for assumption, other in ({"As set": model} | model.alternatives()).items():
        for condition, own in echoes.items():
            arterial, venous = split_cbv(own, other).parts.value.T
            total = arterial + venous
            values = {ARTERIAL: arterial, VENOUS: venous, TOTAL: total, SHARE: 100 * venous / total}
            named = [{"condition": condition} | vars(region) for region in regions]
            parts.append(pd.DataFrame(named).assign(assumption=assumption, **values))
    rows = pd.concat(parts).sort_values(["condition", "roi", "layer"], kind="stable")
    meaning = "The arterial and venous split with one assumption changed at a time."
    context.save_table(
        entities.output("func", "desc-splitsensitivity_stats.tsv"), rows, meaning, UNITS
    )
    shown = rows[rows.layer == 0].drop(columns=["layer", "depth"])
    context.show(
        sections.ECHOES,
        "The intervals hold the noise, not the doubt about the constants. The venous-minus-tissue "
        "ΔR2* is not known well: the last value below is that of Huber (2015, Tab. 4.2), and it "
        "moves the total as well as the split.",
        table(shown, f"{entities}: sensitivity to the assumptions", folded=len(shown) > 20),
    )
