"""When to calibrate."""

from np_torch.training.callback.callback import NPCallback

__all__ = ["NPCallback"]  # pickles and configs name it here
