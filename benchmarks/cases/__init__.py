"""Models whose exact answers share no code with the package."""
