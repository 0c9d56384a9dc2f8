"""A ready LightningModule."""

from np_torch.training.classifier.classifier import NPClassifier

__all__ = ["NPClassifier"]  # pickles and configs name it here
