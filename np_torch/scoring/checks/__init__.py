"""Checks of a model, its pipeline and its batches. Each returns findings, which `errors.emit` raises or warns of."""
