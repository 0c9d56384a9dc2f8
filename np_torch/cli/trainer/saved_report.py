"""Find the cross-validated report that a fit left beside its model."""

import json
from pathlib import Path
from typing import Any

from np_torch.cli.reports.run_folder import CERTIFICATE, MODEL, REPORT
from np_torch.heads.base import Head

CROSS_VALIDATED = "Cross-validated test"


def saved_cross_validation(checkpoint: Path, head: Head[Any]) -> str:
    """Return the report, if the certificate beside it shows that it was written for this head."""
    problem = "The fit set no rows aside, and its cross-validated report"
    otherwise = "Or give new labelled rows as --data.source."
    try:
        report, saved = (checkpoint.with_name(name).read_text(encoding="utf-8") for name in (REPORT, CERTIFICATE))
        certificate = type(head.certificate).from_dict(json.loads(saved))
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise ValueError(
            f"{problem} is not beside {checkpoint}. Name the {MODEL} in the run's folder, with its {REPORT} and "
            f"{CERTIFICATE}. {otherwise}"
        ) from error
    if certificate != head.certificate:
        raise ValueError(
            f"{problem} is for another model, α or δ. Name the run's own {MODEL}, without --model.alpha and "
            f"--model.delta. {otherwise}"
        )
    if CROSS_VALIDATED not in report.splitlines():
        raise ValueError(f"{problem} was not finished. Fit again with --data.test_folds. {otherwise}")
    return report.rstrip()
