"""Settings for T1 and the tissue fractions."""

from typing import Annotated, Literal

from pydantic import Field

from vasopipe.study.config import StudyConfig
from vasopipe.study.schema import Section


class Anatomy(Section):
    """T1 and tissue fractions. Times replace the sidecars', with one a file or one a volume.

    `source` chooses between IRT1 images and a ready T1 map; `auto` prefers the images.
    `align` moves them to the runs. `split` adds each ROI's surface and deep halves.
    """

    source: Literal["auto", "IRT1", "T1map", "none"] = "auto"
    inversion_times: tuple[Annotated[float, Field(ge=0, le=30)], ...] | None = None
    repetition_time: Annotated[float, Field(gt=0, le=200)] | None = None
    inversion_efficiency: Annotated[float, Field(ge=0.5, le=1)] | None = None
    align: bool = True
    split: bool = True


class Settings(StudyConfig):
    anatomy: Anatomy = Anatomy()
