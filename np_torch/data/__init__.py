"""Choose which rows train and which calibrate, and build loaders over them.

`held_out` takes rows out of a train loader, and `split` draws them: lines 10 to 13 of the paper's Algorithm 1.
`set_aside` takes rows that the user kept apart, and `stored` finds a calibration's rows again.
"""
