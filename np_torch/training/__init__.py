"""Train, calibrate and predict with a Lightning Trainer."""
