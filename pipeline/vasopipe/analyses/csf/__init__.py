"""The change of CSF volume."""
