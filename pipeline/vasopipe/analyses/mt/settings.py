"""Settings for MT levels."""

from typing import Annotated

from pydantic import Field

from vasopipe.analyses.response import settings as response
from vasopipe.study.schema import Section


class Mt(Section):
    """Arterial CBV from MT levels (Kim and Kim 2010).

    `partition_coefficient` is in ml/g, and `arterial_r2star_offset` is R2* of arterial blood less
    that of tissue, in 1/s. Voxels whose MT ratio is `csf_sd` SD below the cortex's are left out.
    """

    partition_coefficient: Annotated[float, Field(ge=0.5, le=1.5)] = 0.9
    arterial_r2star_offset: Annotated[float, Field(ge=-100, le=100)] = 0.0
    csf_sd: Annotated[float, Field(gt=0)] = 2.0


class Settings(response.Settings):
    mt: Mt = Mt()
