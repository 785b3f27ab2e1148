"""Settings for the brain mask. Those of single runs are in `study.config`."""

from vasopipe.study.config import StudyConfig
from vasopipe.study.schema import Section


class Brain(Section):
    """Without the `mask`, every voxel with signal is analysed."""

    mask: bool = True


class Settings(StudyConfig):
    brain: Brain = Brain()
