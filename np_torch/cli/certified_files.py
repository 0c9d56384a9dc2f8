"""A stored head, with the user's names for its classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from np_torch.errors import CheckpointError
from np_torch.heads.base import Head
from np_torch.heads.checkpoints import load_checkpoint, save_checkpoint
from np_torch.heads.choice import read_head
from np_torch.heads.triage import NPTriageHead
from np_torch.tables.labels import known_labels, merge_unprotected, read_labels
from np_torch.tables.reader import Table
from np_torch.tables.reader.cells import value_key
from np_torch.tables.record import TableRecord
from np_torch.tables.remarks import listing

NAMES_KEY, NAMES_FORMAT = "np_torch_labels", 1
ANY_OTHER = "any other"


def save_with_names(head: Head[Any], path: Path, names: Sequence[str], named_class: int, *, several: bool) -> None:
    """Both classes of triage are protected, so --protected alone could not say later which is which."""
    stored = {"format": NAMES_FORMAT, "names": list(names), "named_class": named_class, "several": several}
    save_checkpoint(head.as_checkpoint() | {NAMES_KEY: stored}, path)


@dataclass(frozen=True)
class CertifiedFile:
    """A checkpoint or a saved head, and how a table's labels become its classes."""

    path: str
    head: Head[Any]
    record: TableRecord | None
    names: list[str] | None
    """One for each class. None where only the protected ones are known, and a table shows the rest."""
    protected: list[str]
    order: tuple[int, ...]
    """The classes of the `protected` labels, and then the others."""
    several: bool
    """Whether all labels but the protected ones are one class."""

    @classmethod
    def open(cls, path: str, protected: list[str], *, several: bool) -> "CertifiedFile":
        """`protected` and `several` are the user's flags."""
        checkpoint = load_checkpoint(path, skip_objects=True)
        head, record = read_head(checkpoint, path), TableRecord.from_checkpoint(checkpoint, path)
        if head.label_space.several:
            raise ValueError(
                f"{path} has several labels for each row. Use np-torch test, or head.audit and NPMonitor in Python."
            )
        order, bounded, names = head.certificate.order, len(head.protected), None
        if record is not None:
            names, protected = record.names, _agreed(record.protected, protected)
        elif (stored := checkpoint.get(NAMES_KEY)) is not None:
            if stored["format"] > NAMES_FORMAT:
                raise CheckpointError(f"{path} names its labels in a newer format. Upgrade np_torch.")
            first, several = stored["named_class"], stored["several"]
            names, order = None if several else stored["names"], (first, 1 - first)
            protected = _agreed([stored["names"][first]], protected)
        elif isinstance(head, NPTriageHead):
            names = protected or ["0", "1"]
            if not len(names) == len(set(map(value_key, names))) == 2:
                raise ValueError(
                    "This head protects two labels, and does not know their names. Give --protected twice: "
                    "first the label that a low score means, then the other."
                )
        elif len(order) > bounded + 1:  # only its own numbers can tell the unprotected classes apart
            names = [str(label) for label in range(head.classes)]
        elif len(protected) != bounded:
            times = "once" if bounded == 1 else f"{bounded} times, in order of priority"
            raise ValueError(f"This head does not know your label names. Give --protected VALUE {times}.")
        return cls(path, head, record, names, protected, order, several)

    def class_names(self, other: str = ANY_OTHER) -> list[str]:
        return self.names or [[*self.protected, other][self.order.index(label)] for label in range(len(self.order))]

    def read_labels(self, table: Table, column: int, *, may_lack: bool = False) -> tuple[NDArray[np.int64], list[str]]:
        """Return the rows' classes and each class's name. Unless the table `may_lack` one, it needs each protected."""
        if self.names is not None:
            return known_labels(table, column, self.names), self.names
        keys = table.labels(column).keys
        present = [name for name in self.protected if not may_lack or value_key(name) in keys]
        places, found = read_labels(table, column, present, several=self.several)
        classes = np.array([*(self.order[self.protected.index(name)] for name in present), self.order[-1]])
        spelt = dict(zip(present, found, strict=False))
        names = [spelt.get(name, name) for name in self.protected] + (found[len(present) :] or [ANY_OTHER])
        names = merge_unprotected(places, names, len(self.protected))[1]
        return classes[places.clip(max=len(present))], [names[self.order.index(label)] for label in range(len(names))]


def _agreed(stored: list[str], given: list[str]) -> list[str]:
    if given and list(map(value_key, given)) != list(map(value_key, stored)):
        raise ValueError(f"The checkpoint protects {listing(stored)}, not {listing(given)}. Leave out --protected.")
    return stored
