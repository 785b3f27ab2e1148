"""Detection thresholds by depth, and unmixed profiles."""
