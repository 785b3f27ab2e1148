"""Settings for iron oxide."""

from typing import Annotated

from pydantic import Field

from vasopipe.analyses.response import settings as response
from vasopipe.study.schema import Section


class IronOxide(Section):
    """The agent's susceptibility in blood, in ppm (cgs). Unset, `tissue.cbv_rest` is the scale."""

    susceptibility_ppm: Annotated[float, Field(gt=0, le=10)] | None = None


class Settings(response.Settings):
    iron_oxide: IronOxide = IronOxide()
