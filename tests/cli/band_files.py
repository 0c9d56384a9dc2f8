"""Score files for the tests of `np-torch band`."""

from tests.metrics.samples import gaussian_rows

FLAGS = ["--protected", "ham"]


def write_scores(path, rows, names=("ham", "spam")):
    lines = [f"{score!r},{names[label]}" for score, label in zip(*(column.tolist() for column in rows), strict=True)]
    path.write_text("\n".join(["score,label", *lines, ""]), encoding="utf-8")
    return str(path)


def crossing_models():
    """The wide one is better at a small α, the narrow one at a large α."""
    return {"narrow": gaussian_rows(1500, 1200), "wide": gaussian_rows(1000, 1100, spread=3, seed=1)}
