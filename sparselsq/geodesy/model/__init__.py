"""The mathematics of an adjustment: start values, observation equations, datum, iteration and statistics."""
