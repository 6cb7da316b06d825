"""Large sparse least squares with constraints and extreme weights, to full precision."""
