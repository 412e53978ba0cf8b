"""One question, answered in one place: the posterior at a value of psi.

`posterior.Posterior.at` gives an `answer`. It asks what the flow lacks there (`need`), and takes
each stage from the flow, the `pool` or chains (`stages`).
"""
