"""np-torch calibrate: certify a threshold for the scores of any model."""

from np_torch.cli.arguments import add_levels, command_parser
from np_torch.cli.output import check_output, json_text, whole_file
from np_torch.cli.reports.certificates import describe_certificate
from np_torch.cli.score_files import add_score_arguments, load_scores
from np_torch.statistics.bounds import Bound, Subgroups, by_subgroup, require_rows
from np_torch.statistics.ranks import min_sample_size, too_few_rows


def margin(text: str) -> float | str:
    """An argparse type."""
    return text if text == "auto" else float(text)


def main(argv: list[str]) -> None:
    parser = command_parser(
        "calibrate",
        "Certify a threshold for any model, from its scores on rows that it never learned from.",
        "scores.csv --score risk --label diagnosis --protected malignant --higher-is-protected --save head.pt",
    )
    parser.add_argument("file", help="a CSV, TSV, Parquet or Excel file of scores and labels")
    add_score_arguments(parser)
    parser.add_argument("--subgroup", metavar="COLUMN", help="keep the bound in each of its values, such as sites")
    add_levels(parser)
    parser.add_argument(
        "--margin",
        type=margin,
        default=0.0,
        help="keep the cutoff clear of ties: a number, or auto (default: 0)",
    )
    parser.add_argument("--save", metavar="PATH", help="write the head, for NPHead.from_checkpoint and np-torch audit")
    parser.add_argument("--json", action="store_true", help="print only the certificate, as JSON")
    args = parser.parse_args(argv)
    if args.save is not None:
        check_output(args.save, [args.file])

    file = load_scores(args.file, args, args.subgroup)
    is_protected, name = file.labels == file.protected_class, file.names[file.protected_class]
    protected = file.scores[is_protected]
    if len(protected) < min_sample_size(args.alpha, args.delta):
        raise too_few_rows(len(protected), args.alpha, args.delta, f"{name!r} rows in {args.file}")
    if file.subgroups is not None:  # here, since one without protected rows would never reach the head
        found = Subgroups.of(file.subgroups, len(file.labels))
        bounds = by_subgroup([Bound(file.protected_class, args.alpha)], found)
        require_rows({bound: int(bound.rows(file.labels, found).sum()) for bound in bounds}, args.delta, "rows of {}")

    from np_torch.modules.head import NPHead  # only now, so that --help and a bad file need not wait for torch

    head = NPHead(args.alpha, args.delta, protected_class=file.protected_class)
    subgroups = None if file.subgroups is None else file.subgroups[is_protected]
    head.calibrate(protected, margin=args.margin, subgroups=subgroups)
    if args.save is not None:
        with whole_file(args.save) as scratch:
            head.save(scratch)
    if args.json:
        print(json_text(head.certificate.to_dict()), end="")
        return
    print(describe_certificate(head.certificate, file.names))
    if len(protected) < len(file.scores):
        other = head.audit(file.scores, file.labels).type2
        print(f"Its cost on the {file.names[other.label]!r} rows, with an exact 95% interval\n  {other}")
    if args.save is not None:
        print(f"Saved the head in {args.save}. It returns 0 for {file.names[0]!r} and 1 for {file.names[1]!r}.")
