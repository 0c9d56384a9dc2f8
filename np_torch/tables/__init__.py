"""A user's file as a matrix."""
