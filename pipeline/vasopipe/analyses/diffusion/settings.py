"""Settings for diffusion weighting."""

from vasopipe.analyses.response import settings as response
from vasopipe.study.schema import Section


class Diffusion(Section):
    """With `localiser`, a spare run at the lowest b-value defines an ROI and is then left out."""

    localiser: bool = True


class Settings(response.Settings):
    diffusion: Diffusion = Diffusion()
