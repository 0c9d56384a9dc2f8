"""From a batch to scores to labels, on torch alone."""
