"""np-torch audit: check a certificate against fresh labelled scores."""

import argparse
import sys
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from np_torch.cli.arguments import command_parser, probability
from np_torch.cli.output import json_text
from np_torch.cli.reports.certificates import describe_audit
from np_torch.cli.score_files import (
    add_reading_arguments,
    add_several_flag,
    read_scores,
    reading_options,
    runs_backwards,
)
from np_torch.tables.labels import known_labels, merge_unprotected, read_labels, read_subgroups
from np_torch.tables.parts import one_per_group
from np_torch.tables.reader import Table, read_table
from np_torch.tables.reader.cells import value_key
from np_torch.tables.remarks import listing, warn

if TYPE_CHECKING:
    from np_torch.modules.base import Head
    from np_torch.tables.record import TableRecord

CONTRADICTED = 3


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)

    from np_torch.modules.files import load_checkpoint
    from np_torch.modules.kinds import read_head
    from np_torch.tables.record import TableRecord, score_names  # only now, so that --help needs no torch

    checkpoint = load_checkpoint(args.head, skip_objects=True)
    head, record = read_head(checkpoint, args.head), TableRecord.from_checkpoint(checkpoint, args.head)
    if head.label_space.several:
        raise ValueError(f"{args.head} has several labels for each row. Use np-torch test, or head.audit in Python.")
    label = args.label or (record.label if record else "label")
    values = record.names if record else args.protected
    table = read_table(args.file, reading_options(args), expect=[*(args.score or ["score"]), label], values=values)
    labels, names = _labels(table, table.find(label), args, head, record)

    needed = score_names(head, names)
    if args.score and len(args.score) != len(needed):
        raise ValueError(f"This head takes {len(needed)} columns of scores; got --score {len(args.score)} times.")
    scores = np.stack([read_scores(table, table.find(name)) for name in args.score or needed], axis=1)
    if head.classes == 2 and runs_backwards(scores[:, 0], labels):
        warn(f"The head takes a higher score to mean {names[1]!r}, but the {names[0]!r} rows clearly score higher.")

    if head.classes == 2 and table.matches("prediction"):
        _warn_of_another_rule(table, names, head(scores).numpy())

    rows, title = np.arange(len(table)), "rows"
    group, subgroup = (_find_column(table, name, getattr(args, name), record) for name in ("group", "subgroup"))
    if group is not None:
        rows = one_per_group(rows, labels, table.complete_categories(group, "group").codes.astype(np.int64), seed=0)
        title = "rows (one for each group and class)"
    known = [bound.subgroup for bound in head.certificate.bounds]
    subgroups = None if subgroup is None else read_subgroups(table, subgroup, known)[rows]
    audit = head.audit(scores[rows], labels[rows], confidence=args.confidence, subgroups=subgroups)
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
    parser.add_argument("file", help="a CSV, TSV, Parquet or Excel file of scores and labels")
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
    parser.add_argument(
        "--subgroup", metavar="COLUMN", help="give errors by its values too (default: the checkpoint's)"
    )
    add_several_flag(parser)
    parser.add_argument("--confidence", type=probability, default=0.95, help="of intervals and verdict (default: 0.95)")
    parser.add_argument("--json", action="store_true", help="print only the result, as JSON")
    add_reading_arguments(parser)
    return parser


def _find_column(table: Table, role: str, given: str | None, record: "TableRecord | None") -> int | None:
    if given is not None:
        return table.find(given)
    trained = None if record is None else record.options.get(role)
    if trained is None:
        return None
    if table.matches(str(trained)):
        return table.find(str(trained))
    when = "Unless each row is from another group" if role == "group" else "For errors by subgroup"
    warn(f"{table.source} has no column {trained!r}. {when}, name theirs with --{role}.")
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
    table: Table, column: int, args: argparse.Namespace, head: "Head[Any]", record: "TableRecord | None"
) -> tuple[NDArray[np.int64], list[str]]:
    """Return the rows' labels as the head numbers them, and the name of each number."""
    protected, order, bounded = args.protected, head.certificate.order, len(head.protected)
    if record is not None:
        if protected and list(map(value_key, protected)) != list(map(value_key, record.protected)):
            raise ValueError(f"The checkpoint protects {listing(record.protected)}, not {listing(protected)}.")
        return known_labels(table, column, record.names), record.names
    if len(order) > bounded + 1:  # only its own numbers can tell the unprotected classes apart
        names = [str(label) for label in range(head.classes)]
        return known_labels(table, column, names), names
    if len(protected) != bounded:
        times = "once" if bounded == 1 else f"{bounded} times, in order of priority"
        raise ValueError(f"This head does not know your label names. Give --protected VALUE {times}.")
    places, found = read_labels(table, column, protected, several=args.several_unprotected)
    places, found = (
        (places, [*found, "any other"]) if len(found) == bounded else merge_unprotected(places, found, bounded)
    )
    return np.array(order)[places], [found[order.index(label)] for label in range(len(order))]
