"""Nipype interfaces to the step commands: files in, files out. See docs/python.md."""

from vasopipe.interfaces.anatomy import CorticalLayers, FitT1, LayerProfile
from vasopipe.interfaces.series import BoldCorrection, MotionCorrection

__all__ = ["BoldCorrection", "CorticalLayers", "FitT1", "LayerProfile", "MotionCorrection"]
