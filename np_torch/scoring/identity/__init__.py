"""Whether two sets of weights, rows or computations are the same."""
