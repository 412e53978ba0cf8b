"""Speed, as ratios of times in one run."""
