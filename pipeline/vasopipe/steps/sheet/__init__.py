"""The cortex as a sheet: its columns, geodesic discs, flat maps, and smoothing within layers."""

from vasopipe.steps.sheet.flat import FlatDisc, flat_disc
from vasopipe.steps.sheet.smoothing import smooth_in_layers
from vasopipe.steps.sheet.surface import Sheet, find_sheet

__all__ = ["FlatDisc", "Sheet", "find_sheet", "flat_disc", "smooth_in_layers"]
