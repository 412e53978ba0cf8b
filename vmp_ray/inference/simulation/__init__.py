"""The posteriors of many simulated data sets at once, and what is counted of them."""
