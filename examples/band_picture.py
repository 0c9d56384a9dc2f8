"""Draw the README's picture: two scores whose NP-ROC bands cross, after Simulation 2 of the paper.

python examples/band_picture.py docs/band.png
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

from np_torch import np_roc, plot_bands


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Draw two NP-ROC bands of simulated scores.")
    parser.add_argument("output", nargs="?", default="band.png", help="the picture to write (default: band.png)")
    output = parser.parse_args(argv).output

    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1], 1000)
    # Both scores are N(0, 1) in the protected class. In the other, they share a mean and differ in spread.
    spreads = {"Model A": 1.0, "Model B": 3.0}
    bands = {
        name: np_roc(np.append(rng.normal(0, 1, 1000), rng.normal(1.5, spread, 1000)), labels)
        for name, spread in spreads.items()
    }

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    plot_bands(bands, ax=figure.subplots(), alpha=0.02)
    figure.savefig(output, dpi=110, metadata={"Software": None})
    for name, rival in (("Model A", "Model B"), ("Model B", "Model A")):
        print(f"{name} is better for alpha in {bands[name].dominates(bands[rival])}")


if __name__ == "__main__":
    main()
