"""np-torch monitor: add a period's labelled scores to a running test of a certificate."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from np_torch.cli.arguments import command_parser, probability
from np_torch.cli.fresh_rows import CONTRADICTED, FreshRows, add_fresh_arguments, read_fresh_rows
from np_torch.cli.output import check_output, json_text, taking_turns
from np_torch.cli.reports.certificates import decision_names
from np_torch.files import whole_file
from np_torch.statistics.checks import UNKNOWN
from np_torch.statistics.triage import REVIEW
from np_torch.tables.reader.cells import value_key
from np_torch.tables.remarks import listing, note, warn

if TYPE_CHECKING:  # so that --help needs no torch
    from np_torch.cli.certified_files import CertifiedFile
    from np_torch.cli.monitor_state import MonitorState
    from np_torch.monitoring.monitor import NPMonitor

PICTURES = (".png", ".svg", ".pdf")
NEW_STATE = "A test's terms cannot change while it runs. Leave out the flag, or name a new file as --state."


def main(argv: list[str]) -> None:
    args = _parser().parse_intermixed_args(argv)
    _check_paths(args)

    from np_torch.cli.certified_files import CertifiedFile
    from np_torch.cli.monitor_state import MonitorState
    from np_torch.monitoring.monitor import SILENCE, describe_monitor

    with taking_turns(args.state):
        state = MonitorState.read(args.state)
        if (
            args.protected
            and state.protected
            and [*map(value_key, args.protected)] != [*map(value_key, state.protected)]
        ):
            raise ValueError(f"{args.state} was started with --protected {listing(state.protected)}. {NEW_STATE}")
        model = CertifiedFile.open(args.head, args.protected or state.protected, several=args.several_unprotected)
        fresh = args.file and read_fresh_rows(args, model, may_be_pending=True, may_lack=state.names is not None)
        names = state.names or (fresh.names if fresh else model.class_names())
        monitor = _monitor(args, state, model, names)
        if fresh:
            _count(args, state, monitor, fresh)
        if args.plot:  # first, so that a command which fails has counted nothing
            _draw(args.plot, state, monitor, names)
        if fresh:
            state.write(monitor)
    if fresh and state.stored is None:
        note(f"Started a new monitor in {args.state}.")

    if args.json:
        caveat = None if monitor.contradicts else SILENCE
        print(json_text(monitor.to_dict() | {"names": names, "grouped": monitor.grouped, "caveat": caveat}), end="")
    else:
        print(describe_monitor(monitor, names))
    if monitor.contradicts:
        sys.exit(CONTRADICTED)


def label_rate(text: str) -> tuple[str, float]:
    """An argparse type."""
    name, _, chance = text.rpartition("=")
    try:
        if name and 0 < float(chance) <= 1:
            return name, float(chance)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be as benign=0.05, with a chance above 0 and at most 1; got {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = command_parser(
        "monitor",
        "Add one period's labelled scores to a running test of a certificate. Rows without a label are skipped.\n"
        f"The exit status is {CONTRADICTED} from the first alarm on. Silence is no proof that the guarantee holds.",
        "model.ckpt week-12.csv --state monitor.json --plot monitor.png",
    )
    parser.add_argument("head", help="a checkpoint, or a head that np-torch calibrate saved")
    parser.add_argument("file", nargs="?", help="a table of scores and labels; without one, only report the state")
    parser.add_argument("--state", type=Path, required=True, metavar="FILE.json", help="the first run creates it")
    parser.add_argument("--plot", type=Path, metavar="FILE.png", help="draw the error rate and the evidence over time")
    parser.add_argument("--period", metavar="NAME", help="what an alarm calls these rows (default: the file's name)")
    parser.add_argument(
        "--confidence", type=probability, help="1 - the chance of any false alarm (default: the state's, or 0.95)"
    )
    parser.add_argument(
        "--label-rate",
        type=label_rate,
        action="append",
        metavar="PREDICTION=CHANCE",
        help="the chance that a row with this prediction gets its true label; once for each prediction "
        "(default: the state's, or all equal)",
    )
    add_fresh_arguments(parser)
    return parser


def _check_paths(args: argparse.Namespace) -> None:
    inputs = [args.head, *[args.file] * (args.file is not None)]
    if args.file is not None:
        check_output(args.state, inputs)
    elif not args.state.is_file():
        raise ValueError(f"There is no state {args.state} yet. To start one, give a file of labelled scores.")
    if args.plot is None:
        return
    if args.plot.suffix.lower() not in PICTURES or args.plot.resolve() == args.state.resolve():
        raise ValueError(f"--plot must be a file of its own that ends in {', '.join(PICTURES)}; got {args.plot}.")
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib, which is optional: pip install matplotlib")
    check_output(args.plot, inputs)


def _monitor(args: argparse.Namespace, state: "MonitorState", model: "CertifiedFile", names: list[str]) -> "NPMonitor":
    """Go on with the state's monitor, or start one."""
    from np_torch.monitoring.monitor import NPMonitor

    monitor = state.monitor(model.head)
    rates = args.label_rate and _by_decision(args.label_rate, names, decision_names(model.head.certificate, names))
    if monitor is None:
        return NPMonitor(model.head, confidence=args.confidence or 0.95, label_rates=rates)
    if args.confidence not in (None, monitor.confidence):
        raise ValueError(f"{args.state} was started with --confidence {monitor.confidence}. {NEW_STATE}")
    if rates not in (None, monitor.label_rates):
        raise ValueError(f"{args.state} was started with other values of --label-rate, or none. {NEW_STATE}")
    return monitor


def _by_decision(given: list[tuple[str, float]], names: list[str], predictions: list[str]) -> dict[int, float]:
    rates = {value_key(name): chance for name, chance in given}
    if len(rates) < len(given) or set(rates) != set(map(value_key, predictions)):
        raise ValueError(
            f"Give --label-rate once for each of the predictions {listing(predictions)}; "
            f"got {listing([name for name, _ in given])}."
        )
    decisions = [*range(len(names)), REVIEW]
    return {decision: rates[value_key(name)] for decision, name in zip(decisions, predictions, strict=False)}


def _count(args: argparse.Namespace, state: "MonitorState", monitor: "NPMonitor", fresh: FreshRows) -> None:
    from np_torch.cli.monitor_state import digest_of

    name, digest, has_labels = Path(args.file).name, digest_of(args.file), bool(len(fresh.counted))
    state.refuse_counted(args.file, digest, fresh.scores)
    if not has_labels:
        warn(f"No row of {args.file} has a label yet. Give it again once they are in.")
    elif state.names is None:
        state.names, state.protected = fresh.names, args.protected
    if fresh.grouped and monitor.label_rates:
        warn("One labelled row of each group and class counts, so --label-rate corrects the test only roughly.")
    rows = np.concatenate([fresh.counted, np.flatnonzero(fresh.labels == UNKNOWN)])
    reading = monitor.update(
        fresh.scores[rows],
        np.where(fresh.labels == UNKNOWN, np.nan, fresh.labels)[rows],
        subgroups=None if fresh.subgroups is None else fresh.subgroups[rows],
        period=args.period or name,
    )
    state.add(name, digest, fresh.scores, reading, has_labels=has_labels)


def _draw(path: Path, state: "MonitorState", monitor: "NPMonitor", names: list[str]) -> None:
    from np_torch.monitoring.plots import plot_monitor

    if not state.files:
        raise ValueError(f"{state.path} has no history to draw, since np-torch monitor has added no file to it yet.")
    with whole_file(path) as scratch:
        plot_monitor(monitor, [each.reading for each in state.files], names=names).savefig(scratch, dpi=150)
