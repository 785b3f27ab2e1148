"""CBV from iron oxide."""
