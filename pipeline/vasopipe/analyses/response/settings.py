"""Settings for modelling the response."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from vasopipe.analyses.regions import settings as regions
from vasopipe.study.schema import Section

ResponseName = Literal["spm", "glover", "gamma", "fast"]
Seconds = Annotated[float, Field(gt=0, le=300)]


class ResponseShape(Section):
    """A response model of one's own: a gamma density less `undershoot` times a later one.

    Each density has its mean at the delay, and the dispersion as its scale, in seconds.
    """

    delay: Seconds = 6.0
    dispersion: Seconds = 1.0
    undershoot: Annotated[float, Field(ge=0, le=0.9)] = 1 / 6
    undershoot_delay: Seconds = 16.0
    undershoot_dispersion: Seconds = 1.0


def _name_or_shape(value: Any) -> Any:
    names = get_args(ResponseName)
    if isinstance(value, dict | ResponseShape):
        return ResponseShape.model_validate(value)
    if value not in names:
        raise ValueError(f"use one of {', '.join(names)}, or give delay and dispersion")
    return value


Response = Annotated[ResponseName | ResponseShape, BeforeValidator(_name_or_shape)]


class Glm(Section):
    """The model of the response, VASO's if it differs, and the thresholds for clusters.

    `contrasts` are pairs (A, B) for A − B, and `windows` are in seconds since the onset.
    """

    response: Response = "spm"
    vaso_response: Response | None = None
    high_pass_period: Annotated[float, Field(ge=20)] | None = None
    baseline_conditions: tuple[str, ...] = ("rest", "baseline")
    motion_regressors: bool = False
    cluster_z: Annotated[float, Field(ge=1, le=8)] = 2.3
    cluster_p: Annotated[float, Field(ge=0.005, le=0.5)] = 0.05
    cluster_test: Literal["mass", "size"] = "mass"
    intervals: Literal["blocks", "noise"] = "blocks"
    fit_latency: bool = True
    censor_spikes: bool = True
    spike_mm: Annotated[float, Field(gt=0, le=10)] = 0.5
    method: Literal["model", "model_free"] = "model"
    windows: tuple[tuple[float, float], ...] = ()
    contrasts: tuple[tuple[str, str], ...] | None = None

    @model_validator(mode="after")
    def _pairs_make_sense(self) -> Self:
        if any(start >= stop for start, stop in self.windows):
            raise ValueError("each of the windows must end after it starts")
        if any(first == second for first, second in self.contrasts or ()):
            raise ValueError("each of the contrasts needs two different conditions")
        return self


class Hypercapnia(Section):
    """Whether to use a CO2 recording, and its column if that has an unusual name."""

    use_recording: bool = True
    column: str | None = None


class Settings(regions.Settings):
    glm: Glm = Glm()
    hypercapnia: Hypercapnia = Hypercapnia()
