"""Data frames and formulas in, checked arrays out. Every message about bad data is here."""
