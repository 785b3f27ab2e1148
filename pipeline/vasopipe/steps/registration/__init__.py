"""Registering images of one head that differ in contrast, position and distortion."""

from vasopipe.steps.registration.mapping import Mapping
from vasopipe.steps.registration.register import Registration, local_fit, register

__all__ = ["Mapping", "Registration", "local_fit", "register"]
