"""Which rows train, and which calibrate."""

from np_torch.training.rows.split import StoredSplit

__all__ = ["StoredSplit"]  # pickled models name it here
