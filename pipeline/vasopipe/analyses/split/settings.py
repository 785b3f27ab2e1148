"""Settings for the arterial and venous split."""

from typing import Annotated

from pydantic import Field

from vasopipe.analyses.response import settings as response
from vasopipe.study.schema import Section


class Split(Section):
    """The arterial and venous split. `venous_dr2star` is venous less tissue ΔR2*, in 1/s."""

    venous_dr2star: Annotated[float, Field(ge=-50, le=50)] = 0.0
    csf_correction: bool = True


class Settings(response.Settings):
    split: Split = Split()
