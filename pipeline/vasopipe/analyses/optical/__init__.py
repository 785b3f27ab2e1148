"""VASO beside a concurrent optical recording of total haemoglobin."""
