"""CBF change from arterial spin labelling."""
