"""The intravascular share of BOLD."""
