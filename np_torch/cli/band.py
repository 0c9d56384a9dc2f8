"""np-torch band: bound and compare the power of models, from their scores."""

import argparse
from pathlib import Path

from np_torch.cli.common import add_levels, check_output, command_parser, probability
from np_torch.cli.score_files import ScoreFile, add_score_arguments, load_scores
from np_torch.files import whole_file, write_text
from np_torch.metrics.plots import plot_bands
from np_torch.reports.bands import Comparison, render_page
from np_torch.reports.text import json_text
from np_torch.statistics.band import NPROCBand
from np_torch.statistics.band_bounds import SortedScores, band_of, default_alphas
from np_torch.statistics.ranks import min_sample_size, too_few_rows_error
from np_torch.tables.messages import listing, warn

OUTPUT_SUFFIXES = (".html", ".png", ".svg", ".pdf")


def main(argv: list[str]) -> None:
    args = _parser().parse_intermixed_args(argv)
    names = model_names(args.files)
    if args.output is not None and check_output(args.output, args.files).suffix.lower() not in OUTPUT_SUFFIXES:
        raise ValueError(f"--output must end in one of {', '.join(OUTPUT_SUFFIXES)}; got {args.output!r}.")

    bands, classes = {}, []
    for name, path in zip(names, args.files, strict=True):
        file = load_scores(path, args)
        bands[name] = _band(file, args.alpha, args.delta)
        classes.append((file.names[file.protected_class], file.names[1 - file.protected_class]))
    others = list({other.casefold(): other for _, other in classes}.values())
    if len(others) > 1:
        warn(f"The files name the other class differently ({listing(others)}). They are compared as one class.")
    comparison = Comparison(bands, *classes[0], alpha=args.alpha, type2=args.type2)

    if args.output is not None:
        _write(comparison, Path(args.output), args.log_alpha)
    if args.json:
        print(json_text(comparison.to_dict()), end="")
        return
    print(comparison.describe())
    if args.output is not None:
        print(f"Wrote {args.output}.")


def model_names(paths: list[str]) -> list[str]:
    """Name each model after its file: by the stem where that tells them apart, else by the path."""
    for candidates in ([Path(path).stem for path in paths], paths):
        names = ["".join(letter if letter.isprintable() else "?" for letter in name) for name in candidates]
        if len(set(names)) == len(names):
            return names
    twice = next(name for name in names if names.count(name) > 1)
    raise ValueError(f"{twice} is given twice. Give one file for each model.")


def _parser() -> argparse.ArgumentParser:
    parser = command_parser(
        "band",
        "Bound the type II error of one or more models at every alpha, and say where one is better.\n"
        "Each file holds one model's scores on rows, of both classes, that it never learned from.",
        "forest.csv network.csv --score risk --label kind --protected ham --output bands.html",
    )
    parser.add_argument("files", nargs="+", metavar="FILE", help="a CSV, TSV, Parquet or Excel file for each model")
    add_score_arguments(parser)
    add_levels(parser)
    parser.add_argument(
        "--type2", type=probability, metavar="RATE", help="also find the least alpha with at most this type II error"
    )
    parser.add_argument(
        "--output", metavar="PATH", help="write a picture (.png, .svg, .pdf) or a page that works offline (.html)"
    )
    parser.add_argument("--log-alpha", action="store_true", help="draw alpha on a logarithmic axis")
    parser.add_argument("--json", action="store_true", help="print only JSON, with the whole bands")
    return parser


def _band(file: ScoreFile, alpha: float, delta: float) -> NPROCBand:
    sample = SortedScores(file.scores, file.labels, file.protected_class)
    protected = file.names[file.protected_class]
    if not sample.n_other:
        raise ValueError(
            f"{file.source} has only {protected!r} rows, and a band needs the other class too. "
            "For a threshold alone, use np-torch calibrate."
        )
    if sample.n_protected < min_sample_size(alpha, delta):
        warn(str(too_few_rows_error(sample.n_protected, alpha, delta, f"{protected!r} rows in {file.source}")))
    return band_of([sample], default_alphas(alpha), delta, file.protected_class)


def _write(comparison: Comparison, path: Path, log_alpha: bool) -> None:
    if path.suffix.lower() == ".html":
        write_text(path, render_page(comparison, log_alpha=log_alpha))
        return
    from matplotlib.figure import Figure  # slow to import, and a bare Figure needs no display

    figure = Figure(layout="constrained")
    plot_bands(comparison.bands, ax=figure.subplots(), alpha=comparison.alpha, log_alpha=log_alpha)
    with whole_file(path) as scratch:
        figure.savefig(scratch, dpi=150)
