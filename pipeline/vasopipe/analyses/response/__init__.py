"""The GLM: maps, ROI values, profiles and trial averages."""
