"""The shape of the response."""
