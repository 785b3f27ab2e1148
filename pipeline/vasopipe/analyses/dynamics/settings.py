"""Settings for the shape of the response."""

from typing import Annotated

from pydantic import AfterValidator

from vasopipe.analyses.response import settings as response
from vasopipe.study.schema import Section


def _rising(window: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= window[0] < window[1]:
        raise ValueError("give the start and then the end, in seconds")
    return window


Window = Annotated[tuple[float, float], AfterValidator(_rising)]


class Dynamics(Section):
    """When to measure the overshoot (seconds after the onset) and undershoot (after the end)."""

    enabled: bool = True
    overshoot_window: Window = (8.0, 14.0)
    undershoot_window: Window = (10.0, 18.0)


class Settings(response.Settings):
    dynamics: Dynamics = Dynamics()
