"""The sections of a subject's report, and their order."""

INPUT = "What was read"
MOTION = "Motion"
QUALITY = "Signal quality"
ANATOMY = "Anatomy"
LAYERS = "Layers"
ACTIVATION = "Activation"
PROFILES = "Profiles"
TIME_COURSES = "Time courses"
PROTOCOL = "Protocol"
ECHOES = "Echoes, arteries and veins"
CALIBRATION = "Calibrated BOLD"

# Sections with other titles come between these two groups.
OPENING = (INPUT, MOTION, QUALITY, ANATOMY, LAYERS, ACTIVATION, PROFILES, TIME_COURSES)
CLOSING = (PROTOCOL,)
