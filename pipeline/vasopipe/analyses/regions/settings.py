"""Settings for layers and profiles."""

from typing import Annotated, Literal

from pydantic import Field

from vasopipe.analyses.anatomy import settings as anatomy
from vasopipe.study import limits
from vasopipe.study.schema import Section

LayerCount = Annotated[int, Field(ge=1, le=limits.MAX_LAYERS, strict=True)]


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


class Settings(anatomy.Settings):
    layers: Layers = Layers()
    profiles: Profiles = Profiles()
