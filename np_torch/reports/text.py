"""Write results as text: certificates and audits in plain words with the user's label names, and JSON."""

import json
from collections.abc import Sequence
from typing import Any

from np_torch.reports.advice import for_command_line
from np_torch.statistics.audit import ONE_ROW_A_GROUP, Audit
from np_torch.statistics.certificate import (
    AnyCertificate,
    Certificate,
    MulticlassCertificate,
    MultilabelCertificate,
    TriageCertificate,
    table_of_bounds,
)
from np_torch.statistics.ranks import percent, round_up


def describe_certificate(certificate: AnyCertificate, names: Sequence[str]) -> str:
    """Say what is guaranteed. `names` has one entry for each label, in the labels' order."""
    if isinstance(certificate, MultilabelCertificate):
        return str(certificate)  # its labels have no names
    if isinstance(certificate, Certificate):
        lines, first = _binary_lines(certificate, names), certificate
    elif isinstance(certificate, TriageCertificate):
        lines, first = _triage_lines(certificate, names), certificate.classes[0]
    else:
        lines, first = _multiclass_lines(certificate, names), certificate.classes[0]
    if first.grouped:
        lines.append("Whole groups were held out: the rate is that of one random row from each new group.")
    verb = "is meant" if first.warnings or first.cross_fitted else "holds"
    method = "cross-fitting" if first.cross_fitted else "the vote"
    lines.append(f"It {verb} for new rows drawn like the held-out ones, if the model never learned from those.")
    lines += [f"Warning: {for_command_line(text)}" for text in first.warnings]
    lines += [f"Not checked: {for_command_line(text)}" for text in first.unchecked]
    return "\n  ".join(["Guarantee" if certificate.proved else f"Guarantee (not proved for {method})", *lines])


def describe_rates(audit: Audit, names: Sequence[str]) -> list[str]:
    return audit.describe_rates(lambda label: repr(names[label]), "the bound is {}")


def describe_audit(audit: Audit, names: Sequence[str], title: str, *, one_per_group: bool, exact: bool = True) -> str:
    """Describe an audit's error rates and its verdict.

    `one_per_group` says that only one row of each group and class was counted.
    """
    if one_per_group:
        title += " (one for each group and class)"
    intervals = f"{'exact' if exact else 'approximate'} {percent(audit.confidence)} intervals"
    lines = [f"{title}, with {intervals}", *describe_rates(audit, names)]
    verdict = f"These rows {'CONTRADICT' if audit.contradicts else 'do not contradict'} the guarantee"
    above = any(
        rate.alpha is not None and rate.errors > rate.alpha * rate.rows for rate in audit.rates + audit.subgroups
    )
    if above and not audit.contradicts:
        verdict += ": in so few rows, the excess may be chance"
    lines.append(f"{verdict}.")
    if audit.grouped and not one_per_group:
        lines.append(ONE_ROW_A_GROUP)
    return "\n  ".join(lines)


def _binary_lines(certificate: Certificate, names: Sequence[str]) -> list[str]:
    protected, other = names[certificate.protected_class], names[1 - certificate.protected_class]
    side = "below" if certificate.protected_class else "above"
    where = ", in every subgroup" if certificate.subgroups else ""
    lines = [f"{_promise(certificate, protected)} are labelled {other!r}{where}."]
    if certificate.type2_bound is not None:
        lines.append(
            f"With probability at least {percent(1 - certificate.delta)}, at most "
            f"{percent(round_up(certificate.type2_bound))} of {other!r} rows are labelled {protected!r} "
            f"(from {certificate.type2_n:,} held-out rows)."
        )
    if certificate.members == 1:
        lines.append(f"Rule: label a row {other!r} only if its score is {side} {certificate.cutoffs[0]!r}.")
    else:
        lines.append(f"Rule: label a row {other!r} only if at least half of the {certificate.members} members do.")
    if not certificate.proved:
        lines.append(f"{certificate.why_unproved.capitalize()}.")
    if certificate.subgroups:
        title = f"Evidence: each subgroup's own held-out {protected!r} rows. The rule takes the most cautious cutoff."
        return [*lines, title, *table_of_bounds(certificate.subgroups)]
    return [*lines, _evidence(certificate, protected)]


def _multiclass_lines(certificate: MulticlassCertificate, names: Sequence[str]) -> list[str]:
    lines = []
    for place, bounded in enumerate(certificate.classes):
        name, rest = names[bounded.protected_class], certificate.order[place + 1 :]
        if certificate.error == "any" or (certificate.others and place == 0):
            wrong = "anything else"
        else:
            wrong = " or ".join(repr(names[label]) for label in rest)
        lines += [f"{_promise(bounded, name)} are labelled {wrong}.", f"  {_evidence(bounded, name)}"]
    return lines


def _triage_lines(certificate: TriageCertificate, names: Sequence[str]) -> list[str]:
    lines = []
    lower, upper = certificate.cutoffs
    for bound, name, other in zip(certificate.classes, names, names[::-1], strict=True):
        lines += [f"{_promise(bound, name)} are labelled {other!r}.", f"  {_evidence(bound, name)}"]
    rule = f"Rule: label a row {names[0]!r} if its score is below {lower!r}, and {names[1]!r} if it is above {upper!r}."
    return [*lines, rule, "All other rows go to review. Their number is not bounded."]


def _promise(certificate: Certificate, name: str) -> str:
    return (
        f"With probability at least {percent(1 - certificate.delta)}, "
        f"at most {percent(certificate.alpha)} of {name!r} rows"
    )


def _evidence(certificate: Certificate, name: str) -> str:
    return (
        f"Evidence: {'randomised rank' if certificate.randomized else 'rank'} {certificate.rank:,} of "
        f"{certificate.n:,} {'out-of-fold' if certificate.cross_fitted else 'held-out'} {name!r} rows, so "
        f"{certificate.n - certificate.rank:,} may pass; the chance that the bound fails is "
        f"{'nominally' if certificate.cross_fitted else 'at most'} "
        f"{percent(round_up(certificate.violation_rate))}."
    )


def json_text(data: Any) -> str:
    return json.dumps(data, indent=2, allow_nan=False) + "\n"
