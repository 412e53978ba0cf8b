"""A study as units of work: which there are, which can run, and what they found. No Ray."""
