"""Carry a result from a spawned or forked Trainer process back to the object that the user holds."""

import os
import tempfile
import uuid
from typing import Any
from weakref import WeakValueDictionary

import torch

_MAILBOXES: WeakValueDictionary[str, "Mailbox"] = WeakValueDictionary()


class Mailbox:
    """Its copy in a child process makes parcels that fill `contents` in the original."""

    def __init__(self) -> None:
        self.contents: dict[str, Any] | None = None
        self._register()

    def parcel(self, contents: dict[str, Any]) -> "_Parcel":
        # Through a file: the parent reads the launcher's pipe only after the child ends, so a large message would hang.
        descriptor, path = tempfile.mkstemp(prefix="np_torch-")
        with os.fdopen(descriptor, "wb") as file:
            torch.save(contents, file)
        return _Parcel(self.address, path)

    def take(self) -> dict[str, Any] | None:
        contents, self.contents = self.contents, None
        return contents

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if self.process == os.getpid():  # a copy within one process is another user object
            self._register()

    def _register(self) -> None:
        self.address, self.process = uuid.uuid4().hex, os.getpid()
        _MAILBOXES[self.address] = self


class _Parcel:
    def __init__(self, address: str, path: str) -> None:
        self.address, self.path = address, path

    def __deepcopy__(self, memo: Any) -> "_Parcel":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, (self.address, self.path)


def _deliver(address: str, path: str) -> None:
    if address in _MAILBOXES:
        _MAILBOXES[address].contents = torch.load(path, weights_only=True)
    os.remove(path)
