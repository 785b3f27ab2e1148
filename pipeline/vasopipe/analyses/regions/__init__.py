"""Layers and ROIs."""
