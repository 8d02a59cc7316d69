"""What users read: tables, intervals and tests, on NumPy and pandas."""
