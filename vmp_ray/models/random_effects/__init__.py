"""Groups with their own means and standard deviations."""
