"""Replace an attribute or a method of one object for a while."""

from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any


class Patch:
    """An attribute of one object, replaced until `undo`."""

    def __init__(self, owner: Any, name: str, value: Any) -> None:
        self.owner, self.name, self.value = owner, name, value
        self.previous = {name: vars(owner)[name]} if name in vars(owner) else {}
        setattr(owner, name, value)

    @property
    def active(self) -> bool:
        return vars(self.owner).get(self.name) is self.value

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        self.undo()

    def undo(self) -> None:
        """Put back what was there, unless someone else has replaced the attribute since."""
        if self.active:
            delattr(self.owner, self.name)
            vars(self.owner).update(self.previous)


class Wrapper(partial[Any]):
    """A replacement for a method. A copy or pickle of its owner gets the method that was there `before`."""

    before: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return getitem, ((self.before,), 0)


def wrap_method(owner: Any, name: str, wrapper: Callable[..., Any]) -> Patch:
    """Send the calls of one object's method to `wrapper(original, ...)`."""
    original = getattr(owner, name)
    replacement = Wrapper(wrapper, original)
    vars(replacement).update(before=original, __wrapped__=original)  # so that its signature can still be read
    return Patch(owner, name, replacement)
