"""The real pipeline on simulated studies, against their truth. Each analysis has its cases."""

import sys
from functools import partial
from types import ModuleType

from vasopipe.analyses import cases as case  # noqa: F401
from vasopipe.analyses import modules
from vasopipe.analyses.cases import Analysed, Case, Expectation
from vasopipe.analyses.preprocess import recovery as profiles  # noqa: F401
from vasopipe.analyses.response import recovery as statistics  # noqa: F401
from vasopipe.workflows.recovery.runner import CaseResult, run_cases

__all__ = ["Analysed", "Case", "CaseResult", "Expectation", "all_cases", "run_cases"]


def all_cases(*analyses: str) -> list[Case]:
    """The cases of `vasopipe validate`, or those of some analyses."""
    chosen = (
        m for m in modules("recovery") if not analyses or m.__name__.split(".")[2] in analyses
    )
    return [each for module in chosen for each in module.cases()]


def _family(name: str, *analyses: str) -> ModuleType:
    module = ModuleType(f"{__name__}.{name}")
    vars(module)["cases"] = partial(all_cases, *analyses)
    return module


# Programs import these as modules of this package.
anatomy = _family("anatomy", "anatomy", "depth")
companions = _family("companions", "mt", "diffusion", "asl", "iron_oxide")
physiology = _family("physiology", "split", "calibration", "csf")
for _module in ("case", "profiles", "statistics", "anatomy", "companions", "physiology"):
    sys.modules[f"{__name__}.{_module}"] = globals()[_module]
