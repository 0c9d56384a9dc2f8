"""Hold rows out of a Lightning fit, and calibrate every set of weights that it keeps.

`callback` has the hooks, which delegate to `attachment`. `fit` swaps the train loader for one without the held-out
rows, on which Lightning trains (line 14 of the paper's Algorithm 1). `calibrator` gives each checkpoint the threshold
of its own weights, and `scoring` scores the held-out rows for it (line 15). `loops`, `step_checks` and `setup_checks`
look for what would void the guarantee.
"""

from np_torch.training.callback.callback import NPCallback

__all__ = ["NPCallback"]  # pickles and configs name it here
