"""Nipype interfaces to the step commands: files in, files out. See docs/python.md."""

from vasopipe.interfaces.anatomy import (
    CorticalLayers,
    FindRim,
    FitT1,
    LayerProfile,
    RegisterAnatomy,
)
from vasopipe.interfaces.series import BoldCorrection, MotionCorrection

__all__ = [
    "BoldCorrection",
    "CorticalLayers",
    "FindRim",
    "FitT1",
    "LayerProfile",
    "MotionCorrection",
    "RegisterAnatomy",
]
