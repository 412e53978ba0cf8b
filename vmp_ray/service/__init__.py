"""The stages of a study, and the Ray actors and Tune search that run them."""
