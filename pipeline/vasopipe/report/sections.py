"""The sections of a subject's report, and their order."""

INPUT = "What was read"
MOTION = "Motion"
QUALITY = "Signal quality"
ANATOMY = "Anatomy"
LAYERS = "Layers"
ACTIVATION = "Activation"
PROFILES = "Notes on the profiles"
PROTOCOL = "Protocol"
ECHOES = "Echoes, arteries and veins"
CALIBRATION = "Calibrated BOLD"
DYNAMICS = "Response dynamics"
RESULTS = "Results"

# The tasks' results come first, then sections with other titles, then these.
CHECKS = (MOTION, QUALITY, ANATOMY, LAYERS, ACTIVATION, PROFILES, PROTOCOL)


def results(task: object) -> str:
    """The section of a task, from its entities."""
    return f"{RESULTS}: {str(task).partition('_')[2]}".removesuffix(": ")
