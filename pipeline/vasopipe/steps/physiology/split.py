"""Arterial and venous ΔCBV from the VASO change at several echo times (Huber 2015, 4.1.2).

Equation 4.3 gives nulled ÷ not-nulled as G / D, with G the volume of GM, D = G + a·ea + v·ev, and
ea and ev the T2* decay of arterial and venous blood relative to GM's. The two volume changes
that fit it are scaled like `dcbv_pct`: their sum is the negative VASO change at TE = 0,
over resting CBV and the GM signal fraction.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vasopipe.errors import InputError
from vasopipe.models.tissue import TissueParameters
from vasopipe.steps.cbv import MIN_GM_FRACTION
from vasopipe.steps.design import Design, Trials
from vasopipe.steps.estimate import Bounded, Estimate
from vasopipe.steps.physiology.joint import Joint, shape_covariance
from vasopipe.steps.response import HYPERCAPNIA, ResponseModel

ARTERIAL, VENOUS, TOTAL = "dcbv_arterial_pct", "dcbv_venous_pct", "dcbv_total_pct"
SHARE = "venous_share_pct"
LEAST_SHARE, MOST_SHARE = "venous_share_min_pct", "venous_share_max_pct"
WIDEST_SHARE = 50.0  # points; a wider interval cannot tell a minor part from a major one
TABLE_VENOUS_DR2STAR = -22.4 + 0.77  # 1/s (Huber 2015, Tab. 4.2)
_RESPONDS_Z = 2.0
_T2STAR_ERROR = 0.2  # of a value from the literature
_MEASURED_T2STAR_ERROR = 0.05  # of one that the runs give, from partial volumes and the noise floor
_SLOW_VEINS = ResponseModel(10.0, 3.0)
_MAX_INFLATION = 2.0  # of a standard error, as the price of letting veins be slow


@dataclass(frozen=True)
class SplitModel:
    """The constants of the split, named as in `TissueParameters`.

    `venous_dr2star` is the change of venous R2* less that of tissue, in 1/s, at the plateau of a
    positive response. A negative response gets its opposite, and a region that has none gets 0.
    """

    t2star_arterial: float
    t2star_venous: float
    t2star_gm: float
    cbv_rest: float
    venous_fraction: float
    venous_dr2star: float = 0.0

    def __post_init__(self) -> None:
        if self.t2star_arterial <= self.t2star_venous:
            raise InputError("The split needs t2star_arterial longer than t2star_venous. Set them.")

    @classmethod
    def of(cls, tissue: TissueParameters, venous_dr2star: float = 0.0) -> "SplitModel":
        arterial, venous, gm = (tissue.require(f"t2star_{x}") for x in ("arterial", "venous", "gm"))
        return cls(arterial, venous, gm, tissue.cbv_rest, tissue.venous_fraction, venous_dr2star)

    def decays(
        self, echo_times: np.ndarray, t2star_gm: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each echo time: ea, ev, and D at rest; as (m, echo) for m measured `t2star_gm`."""
        gm = self.t2star_gm if t2star_gm is None else t2star_gm[:, None]
        arterial, venous = (
            np.exp(-echo_times * (1 / t2star - 1 / gm))
            for t2star in (self.t2star_arterial, self.t2star_venous)
        )
        blood = arterial + self.venous_fraction * (venous - arterial)
        return arterial, venous, 1 + self.cbv_rest * (blood - 1)

    def alternatives(self) -> dict[str, "SplitModel"]:
        """The model with one assumption changed at a time, by what was changed."""
        changed = {}
        for part, label in (("arterial", "Arterial"), ("venous", "Venous"), ("gm", "GM")):
            for factor in (1 - _T2STAR_ERROR, 1 + _T2STAR_ERROR):
                values = vars(self) | {f"t2star_{part}": factor * vars(self)[f"t2star_{part}"]}
                if values["t2star_arterial"] > values["t2star_venous"]:
                    name = f"{label} T2* {1000 * values[f't2star_{part}']:.1f} ms"
                    changed[name] = SplitModel(**values)
        for rate in (0.0, -5.0, TABLE_VENOUS_DR2STAR):
            if rate != self.venous_dr2star:
                changed[f"Venous ΔR2* {rate:.1f} /s"] = replace(self, venous_dr2star=rate)
        return changed


@dataclass(frozen=True)
class EchoChanges:
    """The (m, echo) percent changes of nulled ÷ not-nulled, at echo times in seconds.

    `gm_nulled` and `gm_not_nulled` are the cortex's fractions of the two signals, broadcast to
    (m, echo). `noise` is a variance by which to weight the echoes, if not their own.
    `t2star_gm` (m,) is GM's T2* in seconds where it was measured, in place of the model's.
    `shape_variance` is what the unknown shape of the response leaves in a part of 1.
    """

    echo_times: np.ndarray
    change: Joint
    gm_nulled: np.ndarray | float = 1.0
    gm_not_nulled: np.ndarray | float = 1.0
    noise: np.ndarray | None = None
    t2star_gm: np.ndarray | None = None
    shape_variance: float = 0.0


@dataclass(frozen=True)
class Split:
    """(m, 2) arterial and venous changes in percent of total resting CBV.

    They are `mixing` (m, 2, echo) times the VASO changes less `offset` (m, echo), the intravascular
    BOLD term.
    """

    parts: Joint
    mixing: np.ndarray
    offset: np.ndarray

    def share(self) -> Bounded:
        """The venous part in percent of the total; unbounded if the total could be zero."""
        sign = np.sign(self.parts.value.sum(axis=1))

        def percent(parts: np.ndarray) -> np.ndarray:
            total = parts.sum(axis=-1)
            return 100 * parts[..., 1] / np.where(total * sign > 0, total, np.nan)

        return self.parts.propagate(percent)

    def quantities(self) -> dict[str, Estimate | Bounded]:
        """The results by their names in the tables."""
        sums = {ARTERIAL: (1, 0), VENOUS: (0, 1), TOTAL: (1, 1)}
        return {name: self.parts.combination(w) for name, w in sums.items()} | {SHARE: self.share()}


def allow_slow_veins(design: Design, trials: Trials) -> Design | None:
    """The design with terms for a later and for a slower response; None if trials are too short.

    Veins dilate more slowly than arteries, so one response model would miss a third of their part.
    Deprecated: `Design.with_free_shapes` allows for slow veins in any design.
    """
    warnings.warn("Use Design.with_free_shapes.", DeprecationWarning, stacklevel=2)
    columns = [
        column
        for name, own in zip(design.conditions, design.matrix.T, strict=False)
        if name != HYPERCAPNIA
        for column in (
            _SLOW_VEINS.predict(design.times, trials[name]) - own,
            np.gradient(own, design.times),
        )
    ]
    wider = design.with_shape(np.reshape(columns, (-1, design.times.size)).T)
    bearable = (wider.precision * _MAX_INFLATION**2 > design.precision).all()
    return wider if bearable and wider.n_shape == design.n_shape + len(columns) else None


def split_cbv(echoes: EchoChanges, model: SplitModel) -> Split:
    """Fit all echoes, each weighted by its noise. The result carries their whole covariance."""
    times, change = np.asarray(echoes.echo_times, float), echoes.change
    if np.unique(times).size < 2:
        raise InputError("The split needs VASO at two echo times or more.")
    first = change.combination(times == times.min())
    direction = np.where(np.abs(first.z()) > _RESPONDS_Z, -np.sign(first.value), 0)
    brightening = np.exp(-np.outer(direction * model.venous_dr2star, times))
    arterial, venous, whole = model.decays(times, echoes.t2star_gm)
    nulled, not_nulled = np.asarray(echoes.gm_nulled), echoes.gm_not_nulled / whole
    # How the not-nulled signal changes with each part, and with the veins' own BOLD effect.
    decays = np.stack(np.broadcast_arrays(arterial, venous * brightening), axis=-1)
    gain = model.cbv_rest * (1 - model.cbv_rest) * not_nulled[..., None] * (decays - 1)
    resting = model.cbv_rest * model.venous_fraction * venous
    intravascular = 100 * not_nulled * resting * (brightening - 1)
    linear = -model.cbv_rest * nulled[..., None] - gain

    noise = np.einsum("mii->mi", change.covariance) if echoes.noise is None else echoes.noise
    root = np.sqrt(noise + 1e-6 * noise.max(axis=1, keepdims=True) + 1e-30)
    value = np.zeros((len(root), 2))
    for _ in range(2):  # the denominator's own change is about 1 %, so one correction settles it
        own = np.einsum("mep,mp->me", gain, value) + intravascular
        denominator = 1 + np.clip(own / 100, -0.1, 0.1)
        matrix, offset = linear / denominator[..., None], -intravascular / denominator
        weighted = matrix / root[..., None]
        known = np.isfinite(weighted).all(axis=(1, 2), keepdims=True)
        inverse = np.linalg.pinv(np.where(known, weighted, 0))
        mixing = np.where(known, inverse / root[:, None], np.nan)
        value = np.einsum("mpe,me->mp", mixing, change.value - offset)
    covariance = mixing @ change.covariance @ mixing.mT
    covariance += shape_covariance(value, echoes.shape_variance)
    return Split(Joint(value, covariance, change.dof), mixing, offset)


def alternative_splits(echoes: EchoChanges, model: SplitModel) -> dict[str, Split]:
    """The split with one constant changed at a time, by what was changed."""
    splits = {
        name: split_cbv(echoes, other)
        for name, other in model.alternatives().items()
        if echoes.t2star_gm is None or other.t2star_gm == model.t2star_gm
    }
    if echoes.t2star_gm is not None:
        for error in (-_MEASURED_T2STAR_ERROR, _MEASURED_T2STAR_ERROR):
            changed = replace(echoes, t2star_gm=(1 + error) * echoes.t2star_gm)
            splits[f"Measured GM T2* {error:+.0%}"] = split_cbv(changed, model)
    return splits


def share_range(split: Split, alternatives: Iterable[Split]) -> dict[str, Bounded]:
    """The smallest and the largest venous share among some splits, each with its interval."""
    splits = [split, *alternatives]
    parts = np.array([each.parts.value for each in splits])
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.nan_to_num(parts[..., 1] / parts.sum(axis=-1))
    covariances = np.array([each.parts.covariance for each in splits])
    regions = np.arange(shares.shape[1])
    found = {}
    for name, which in ((LEAST_SHARE, shares.argmin(axis=0)), (MOST_SHARE, shares.argmax(axis=0))):
        extreme = Joint(parts[which, regions], covariances[which, regions], split.parts.dof)
        found[name] = replace(split, parts=extreme).share()
    return found


def split_group(tables: Sequence[pd.DataFrame], model: SplitModel) -> pd.DataFrame:
    """Average the subjects' `desc-echoes_stats` tables, then split. Give one table a subject.

    Rows of one table that share condition, ROI, layer and echo time (sessions) are averaged first.
    Intervals come from the covariance between subjects, and are NaN for one. The columns are
    `condition roi layer depth quantity value ci_low ci_high n_subjects`. A subject's `t2star_gm`
    is used where the table has one, and else the model's.
    """
    keys, measures = ["condition", "roi", "layer"], ["value", "se", "gm_nulled", "gm_not_nulled"]
    rows = pd.concat(dict(enumerate(tables)), names=["subject", "row"]).reset_index()
    measured = rows.get("t2star_gm", pd.Series(np.nan, rows.index))
    rows = rows.assign(measured=measured.notna(), r2star_gm=1 / measured.fillna(model.t2star_gm))
    results = []
    for key, own in rows.dropna(subset=measures).groupby(keys, sort=False):
        wide = own.pivot_table(measures, "subject", "echo_time")
        if wide.isna().any(axis=None):
            raise InputError(
                "The subjects' echo times differ, so their echoes cannot be averaged. Use the "
                "means of their own splits."
            )
        values, count = wide["value"].to_numpy(), len(wide)
        scatter = values - values.mean(axis=0)
        covariance = scatter.T @ scatter / (count * (count - 1) or np.nan)
        echoes = EchoChanges(
            wide["value"].columns.to_numpy(float),
            Joint(values.mean(axis=0)[None], covariance[None], np.array([count - 1 or np.nan])),
            wide["gm_nulled"].mean().to_numpy(),
            wide["gm_not_nulled"].mean().to_numpy(),
            (wide["se"] ** 2).mean().to_numpy()[None],
        )
        if own.measured.any():
            rate = own.groupby("subject").r2star_gm.mean().mean()
            echoes = replace(echoes, t2star_gm=np.array([1 / rate]))
        split = split_cbv(echoes, model)
        allowed = share_range(split, alternative_splits(echoes, model).values())
        for quantity, result in (split.quantities() | allowed).items():
            numbers = (float(each[0]) for each in (result.value, *result.interval()))
            results.append((*key, own.depth.iloc[0], quantity, *numbers, count))
    names = [*keys, "depth", "quantity", "value", "ci_low", "ci_high", "n_subjects"]
    return pd.DataFrame(results, columns=names)


def gm_fractions_by_echo(
    gm: np.ndarray, nulled: np.ndarray, not_nulled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """GM's (m, echo) part of both signals, from its (m, 1) part of the first nulled echo and the
    parenchyma's parts. A decay that is faster than exponential is not due to CSF."""
    nulled, not_nulled = np.minimum(nulled, 1), np.minimum(not_nulled, 1)
    scale = gm / np.where(nulled[:, :1] >= MIN_GM_FRACTION, nulled[:, :1], np.nan)
    return scale * nulled, scale * not_nulled
