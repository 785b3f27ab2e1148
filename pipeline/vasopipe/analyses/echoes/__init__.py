"""VASO at each echo, and at TE = 0."""
