"""Bound one class's error for any scikit-learn classifier."""

from np_torch.estimator.estimator import NPEstimator

__all__ = ["NPEstimator"]  # pickles name it here
