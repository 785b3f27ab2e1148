"""Arterial CBV from MT levels."""
