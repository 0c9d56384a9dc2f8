"""np-torch plan: say how many protected rows are needed, and what more of them buy."""

from np_torch.cli.common import add_levels, command_parser
from np_torch.statistics.checks import check_count
from np_torch.statistics.ranks import min_sample_size, percent, rank_threshold
from np_torch.statistics.sizes import resolve_holdout, step_size

# For each line of the printed table, how many held-out scores may pass the threshold.
STEPS = (0, 1, 2, 3, 5, 10, 20, 50, 100, 1000)
MOST_ROWS = 10**12


def main(argv: list[str]) -> None:
    parser = command_parser(
        "plan",
        "Say how many rows of the protected class must be held out, and what more of them buy.",
        "--alpha 0.01 --delta 0.05 --available 2000",
    )
    add_levels(parser)
    parser.add_argument("--available", type=int, metavar="N", help="protected rows for training and holdout together")
    args = parser.parse_args(argv)
    alpha, delta = args.alpha, args.delta
    if max(STEPS) / alpha > MOST_ROWS or (args.available or 0) > MOST_ROWS:
        raise ValueError(f"plan takes an alpha from {max(STEPS) / MOST_ROWS:g}, and up to {MOST_ROWS:,} rows.")

    sizes = {step_size(allowed, alpha, delta) for allowed in STEPS}
    chosen = None
    if args.available is not None:
        chosen = resolve_holdout("auto", check_count("--available", args.available), alpha, delta, "protected rows")
        sizes.add(chosen)
    print(
        f"To keep the protected class's error at most {percent(alpha)} with probability {percent(1 - delta)}, "
        f"hold out at least {min_sample_size(alpha, delta):,} of its rows."
    )
    if chosen is not None:
        print(f"Of your {args.available:,}, hold out {chosen:,} and train on {args.available - chosen:,}.")
    print(
        "\nMore rows let the rule come closer to the bound, so that it errs less on the other class.\n"
        "Sizes at which one more row may pass the threshold are the best buys.\n"
    )
    print(f"{'held-out rows':>15}{'may pass':>12}{'mean error':>12}{'share of bound':>16}")
    for size in sorted(sizes):
        allowed = size - rank_threshold(size, alpha, delta)
        mean = (allowed + 1) / (size + 1)
        mark = "  <- yours" if size == chosen else ""
        print(f"{size:>15,}{allowed:>12,}{100 * mean:>11.3g}%{mean / alpha:>16.0%}{mark}")
