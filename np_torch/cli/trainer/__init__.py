"""fit, validate, test and predict: the commands that run a Trainer."""
