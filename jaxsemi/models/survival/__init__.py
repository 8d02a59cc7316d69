"""Cox regression and the Kaplan-Meier curve."""
