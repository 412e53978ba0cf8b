"""The VMP beside refits and NUTS: gaps, distances and costs."""
