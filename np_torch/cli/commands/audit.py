"""np-torch audit: check a certificate against fresh labelled scores."""

import argparse
import sys
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from np_torch.cli.arguments import command_parser, probability
from np_torch.cli.output import json_text
from np_torch.cli.reports.certificates import describe_audit
from np_torch.cli.score_files import add_reading_arguments, read_scores, reading_options, runs_backwards
from np_torch.tables.labels import known_labels, read_labels
from np_torch.tables.parts import one_per_group
from np_torch.tables.reader import Table, read_table
from np_torch.tables.reader.cells import value_key
from np_torch.tables.remarks import listing, warn

if TYPE_CHECKING:
    from np_torch.tables.record import TableRecord

CONTRADICTED = 3


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)

    from np_torch.modules.files import load_checkpoint
    from np_torch.modules.kinds import read_head
    from np_torch.tables.record import TableRecord, score_names  # only now, so that --help needs no torch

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

    if head.classes == 2 and table.matches("prediction"):
        _warn_of_another_rule(table, names, head(scores).numpy())

    rows, title = np.arange(len(table)), "rows"
    group = _find_group(table, args.group, record)
    if group is not None:
        rows = one_per_group(rows, labels, table.complete_categories(group, "group").codes.astype(np.int64), seed=0)
        title = "rows (one for each group and class)"
    audit = head.audit(scores[rows], labels[rows], confidence=args.confidence)
    if args.json:
        print(json_text({**audit.to_dict(), "names": names}), end="")
    else:
        print(describe_audit(audit, names, f"Errors on {len(rows):,} {title}"))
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
    parser.add_argument("--group", metavar="COLUMN", help="patients or the like (default: the checkpoint's)")
    parser.add_argument("--confidence", type=probability, default=0.95, help="of intervals and verdict (default: 0.95)")
    parser.add_argument("--json", action="store_true", help="print only the result, as JSON")
    add_reading_arguments(parser)
    return parser


def _find_group(table: Table, given: str | None, record: "TableRecord | None") -> int | None:
    if given is not None:
        return table.find(given)
    trained = None if record is None else record.options["group"]
    if trained is None:
        return None
    if table.matches(str(trained)):
        return table.find(str(trained))
    warn(f"{table.source} has no column {trained!r}. Unless each row is from another group, name theirs with --group.")
    return None


def _warn_of_another_rule(table: Table, names: list[str], decisions: NDArray[np.int64]) -> None:
    written = table.categories(table.find("prediction"))
    numbers = {value_key(name): label for label, name in enumerate(names)}
    labels = np.array([numbers.get(key, -1) for key in written.keys])[written.codes]
    if differing := int(((labels >= 0) & (labels != decisions)).sum()):
        warn(
            f"In {differing:,} rows the column 'prediction' is not what this head decides, as after another alpha. "
            "The audit is of this head."
        )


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
