"""Heads, ensembles and networks, on PyTorch alone."""
