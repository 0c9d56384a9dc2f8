"""Which rows train and which calibrate, and loaders over them."""
