"""Which rows train, and which calibrate."""

from np_torch.training.rows.calibration_rows import StoredSplit

__all__ = ["StoredSplit"]  # pickled models name it here
