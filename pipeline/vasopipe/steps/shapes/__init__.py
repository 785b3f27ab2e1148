"""The part of a run's linear model that leaves the shape of each response free."""
