"""Settings for layers and profiles."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from vasopipe.analyses.anatomy import settings as anatomy
from vasopipe.study import limits
from vasopipe.study.config import Pattern
from vasopipe.study.parcels import label_numbers
from vasopipe.study.schema import Section

LayerCount = Annotated[int, Field(ge=1, le=limits.MAX_LAYERS, strict=True)]
Point = tuple[float, float, float]


class Layers(Section):
    """How the ribbon is divided. With `upsample` unset, a coarse rim is refined as needed."""

    n_layers: LayerCount = 10
    metric: Literal["equivol", "equidist"] = "equivol"
    upsample: Annotated[int, Field(ge=1, le=10, strict=True)] | None = None


class Profiles(Section):
    """Refinements of the profiles.

    `perpendicular_only` keeps the cortex that thick slices cut within `tolerance` degrees of a
    right angle. `unmix` adds a profile of `unmixed_layers` layers freed of partial volumes.
    """

    perpendicular_only: bool = False
    tolerance: Annotated[float, Field(gt=0, le=90)] = 15.0
    unmix: bool = False
    unmixed_layers: LayerCount = 6


class Roi(Section):
    """An ROI by a `point`, by atlas `labels`, by a `mask` on the anatomy, or else by a response.

    With a `radius` it is a disc of cortex around the point, or around the response's peak.
    """

    condition: str | None = None
    minus: str | None = None
    task: str | None = None
    signal: Literal["bold", "vaso"] = "bold"
    sign: Literal["positive", "negative"] = "positive"
    point: Point | dict[str, Point] | None = None
    space: Literal["runs", "anatomy"] = "runs"
    radius: Annotated[float, Field(ge=1, le=100)] | None = None
    labels: Annotated[tuple[int, ...], BeforeValidator(label_numbers)] = ()
    atlas: str = "aparc+aseg"
    mask: Pattern | None = None

    @property
    def responsive(self) -> bool:
        return bool(self.condition or self.task)

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if sum(map(bool, (self.responsive, self.point, self.labels, self.mask))) != 1:
            raise ValueError("give just one of condition (or task), point, labels and mask")
        if self.minus and not self.condition:
            raise ValueError("minus needs the condition that it is taken from")
        if bool(self.point) != bool(self.radius) and not self.responsive:
            raise ValueError("a point needs a radius in mm, and a radius a point or a condition")
        return self


class Settings(anatomy.Settings):
    layers: Layers = Layers()
    profiles: Profiles = Profiles()
    rois: dict[str, Roi] = Field(default_factory=dict)

    @field_validator("rois")
    @classmethod
    def _names_are_free(cls, rois: dict[str, Roi]) -> dict[str, Roi]:
        if taken := next(filter(is_reserved, rois), None):
            raise ValueError(f"the name {taken} is taken by the pipeline. Choose another")
        return rois

    def patterns(self) -> list[str]:
        return [roi.mask for roi in self.rois.values() if roi.mask]


def is_reserved(name: str) -> bool:
    return name in ("gm", "positive", "negative") or name.endswith(
        ("_surface", "_deep", "_unmixed")
    )
