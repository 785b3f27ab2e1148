"""Calibrated BOLD: M and the change of CMRO2."""
