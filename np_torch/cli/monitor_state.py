"""The state file of `np-torch monitor`: the monitor's own state, and an entry for each file that it has counted."""

import hashlib
import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.cli.output import json_text
from np_torch.errors import CheckpointError
from np_torch.files import whole_file
from np_torch.heads.base import Head
from np_torch.monitoring.monitor import NPMonitor, Reading
from np_torch.tables.parts import hash_rows

# Two periods may give the same few scores by chance, but not this many different ones.
FEWEST_TELLING_SCORES = 10


@dataclass(frozen=True)
class CountedFile:
    name: str
    digest: str
    """Of its bytes."""
    rows: int
    scores: str | None
    """A hash of its scores in any order, which a copy in another format, or with more labels, shares."""
    reading: Reading


@dataclass
class MonitorState:
    """What a state file holds. `NPMonitor.from_dict` reads the file too, and the reverse."""

    path: Path
    stored: dict[str, Any] | None = None
    protected: list[str] = field(default_factory=list)
    """The labels that --protected named, once a file has shown that they are spelt right."""
    names: list[str] | None = None
    files: list[CountedFile] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "MonitorState":
        """Read the file, if there is one yet."""
        if not path.exists():
            return cls(path)
        try:
            stored = json.loads(path.read_bytes())
            files = [CountedFile(**each | {"reading": Reading(**each["reading"])}) for each in stored.get("files", [])]
            return cls(path, stored, list(stored.get("protected", [])), stored.get("names"), files)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise CheckpointError(
                f"{path} is damaged, or is not the state of a monitor. Restore it, or name a new file as --state."
            ) from error

    def monitor(self, head: Head[Any]) -> NPMonitor | None:
        try:
            return None if self.stored is None else NPMonitor.from_dict(self.stored, head)
        except CheckpointError as error:
            raise CheckpointError(f"{self.path}: {error}") from error

    def refuse_counted(self, name: str, digest: str, scores: NDArray[np.float64]) -> None:
        """Raise for a file that was counted, or that has grown from one at either end."""
        totals = _running_hashes(scores)
        for earlier in self.files:
            has_its_rows = earlier.rows <= len(scores) and earlier.scores in (
                _hash_of(totals, 0, earlier.rows),
                _hash_of(totals, len(scores) - earlier.rows, len(scores)),
            )
            if has_its_rows or earlier.digest == digest:
                raise ValueError(
                    f"{name} holds the {earlier.rows:,} rows that update {earlier.reading.update:,} counted, from "
                    f"{earlier.name!r}. Counting rows twice could raise a false alarm, so nothing was changed. "
                    "Give each period's rows once, in a file of their own. To see the verdict, leave out the file."
                )

    def add(self, name: str, digest: str, scores: NDArray[np.float64], reading: Reading, *, has_labels: bool) -> None:
        """Note a counted file. One without any labels may come again with them."""
        is_telling = has_labels and len(np.unique(scores, axis=0)) >= FEWEST_TELLING_SCORES
        of_scores = _hash_of(_running_hashes(scores), 0, len(scores)) if is_telling else None
        self.files.append(CountedFile(name, digest, len(scores), of_scores, reading))

    def write(self, monitor: NPMonitor) -> None:
        own = {"protected": self.protected, "names": self.names, "files": [asdict(each) for each in self.files]}
        with whole_file(self.path) as scratch:
            scratch.write_text(json_text(monitor.to_dict() | own), encoding="utf-8")


def digest_of(path: str) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()[:32]


def _running_hashes(scores: NDArray[np.float64]) -> NDArray[np.uint64]:
    """Return the sums of the first 0, 1, 2, ... rows' hashes. float32 hides the digits that a spreadsheet drops."""
    with np.errstate(over="ignore"):
        hashes = hash_rows(scores.astype(np.float32), np.zeros(len(scores), dtype=np.int64), [])
    return np.concatenate([np.zeros(1, dtype=np.uint64), hashes.cumsum()])


def _hash_of(totals: NDArray[np.uint64], start: int, end: int) -> str:
    return f"{(int(totals[end]) - int(totals[start])) % 2**64:016x}"
