"""The error budget of a task's protocol."""
