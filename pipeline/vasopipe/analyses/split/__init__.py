"""Arterial and venous CBV."""
