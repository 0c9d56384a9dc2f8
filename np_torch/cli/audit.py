"""np-torch audit: check a certificate against fresh labelled scores."""

import argparse
import sys
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from np_torch.cli.arguments import command_parser, probability
from np_torch.cli.labels import known_labels, read_labels
from np_torch.cli.output import json_text, listing, warn
from np_torch.cli.reports import describe_audit
from np_torch.cli.score_files import add_reading_arguments, read_scores, reading_options, runs_backwards
from np_torch.cli.tables import Table, read_table
from np_torch.cli.tables.cells import value_key

if TYPE_CHECKING:
    from np_torch.cli.record import TableRecord

CONTRADICTED = 3


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)

    from np_torch.cli.record import TableRecord, read_head, score_names  # only now, so that --help needs no torch
    from np_torch.modules.storage import load_checkpoint

    checkpoint = load_checkpoint(args.head, skip_objects=True)
    head, record = read_head(checkpoint, args.head), TableRecord.from_checkpoint(checkpoint, args.head)
    label = args.label or (record.label if record else "label")
    values = record.names if record else args.protected
    table = read_table(args.file, reading_options(args), expect=[*(args.score or ["score"]), label], values=values)
    priority = [*head.bounds, *(set(range(head.classes)) - set(head.bounds))]
    labels, names = _labels(table, table.find(label), args.protected, priority, record)

    needed = score_names(head, names)
    if args.score and len(args.score) != len(needed):
        raise ValueError(f"This head takes {len(needed)} columns of scores; got --score {len(args.score)} times.")
    scores = np.stack([read_scores(table, table.find(name)) for name in args.score or needed], axis=1)
    if head.classes == 2 and runs_backwards(scores[:, 0], labels):
        warn(f"The head takes a higher score to mean {names[1]!r}, but the {names[0]!r} rows clearly score higher.")

    audit = head.audit(scores, labels, confidence=args.confidence)
    if args.json:
        print(json_text({**audit.to_dict(), "names": names}), end="")
    else:
        print(describe_audit(audit, names, f"Errors on {len(table):,} rows"))
    if audit.contradicts:
        sys.exit(CONTRADICTED)


def _parser() -> argparse.ArgumentParser:
    parser = command_parser(
        "audit",
        "Count a certified rule's errors on fresh labelled rows.\n"
        f"The exit status is {CONTRADICTED} if they contradict its certificate.",
        "head.pt march.csv --score risk --label diagnosis --protected malignant",
    )
    parser.add_argument("head", help="a checkpoint, or a head that np-torch calibrate saved")
    parser.add_argument("file", help="a CSV, TSV, Parquet or xlsx file of scores and labels")
    parser.add_argument(
        "--score",
        action="append",
        metavar="COLUMN",
        help="name or number; once for each member or class (default: score, or as np-torch predict names them)",
    )
    parser.add_argument("--label", metavar="COLUMN", help="name or number (default: the checkpoint's, or label)")
    parser.add_argument(
        "--protected",
        action="append",
        default=[],
        metavar="VALUE",
        help="the label whose error is bounded; for several, once each, in order (default: the checkpoint's)",
    )
    parser.add_argument("--confidence", type=probability, default=0.95, help="of intervals and verdict (default: 0.95)")
    parser.add_argument("--json", action="store_true", help="print only the result, as JSON")
    add_reading_arguments(parser)
    return parser


def _labels(
    table: Table, column: int, protected: list[str], priority: list[int], record: "TableRecord | None"
) -> tuple[NDArray[np.int64], list[str]]:
    """Return the rows' labels as the head numbers them, and the name of each number."""
    if record is not None:
        trained = record.names[:-1]
        if protected and list(map(value_key, protected)) != list(map(value_key, trained)):
            raise ValueError(f"The checkpoint protects {listing(trained)}, not {listing(protected)}.")
        return known_labels(table, column, record.names), record.names
    if len(protected) != len(priority) - 1:
        times = "once" if len(priority) == 2 else f"{len(priority) - 1} times, in order of priority"
        raise ValueError(f"This head does not know your label names. Give --protected VALUE {times}.")
    places, found = read_labels(table, column, protected)
    found += ["any other"]
    return np.array(priority)[places], [found[priority.index(label)] for label in range(len(priority))]
