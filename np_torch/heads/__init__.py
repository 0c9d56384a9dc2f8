"""Heads turn scores into labels. There is one kind for each task."""
