"""Short-term and long-term hazard ratios of two arms (Yang and Prentice; Garcia, chapter III)."""
