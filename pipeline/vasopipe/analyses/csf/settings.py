"""Settings for the change of CSF volume."""

from vasopipe.analyses.response import settings as response
from vasopipe.study.schema import Section


class Csf(Section):
    """CSF volume change. `nulled` and `visible` are the `acq` labels of a task's two versions."""

    nulled: str = "csfnulled"
    visible: str | None = None


class Settings(response.Settings):
    csf: Csf = Csf()
