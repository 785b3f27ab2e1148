"""T1, tissue fractions and an automatic rim."""
