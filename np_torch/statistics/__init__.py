"""The formulas, on NumPy and SciPy alone."""
