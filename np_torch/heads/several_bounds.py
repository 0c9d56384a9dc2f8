"""The base class of the heads that keep several error bounds, each with its own α."""

from typing import Any

import numpy as np

from np_torch.heads.base import CertificateT, Head


class SeveralBoundsHead(Head[CertificateT]):
    """A head that has `alphas` among its settings."""

    @property
    def alphas(self) -> tuple[float, ...]:
        return tuple(self._settings["alphas"])

    def changes(self, **requested: Any) -> dict[str, Any]:
        changes, count = super().changes(**requested), len(self.alphas)
        refuse_randomize(changes.pop("randomize", False))
        if "alpha" in changes:
            alpha = changes.pop("alpha")
            changes["alphas"] = list(np.ravel(alpha)) * count if np.size(alpha) == 1 else alpha
            if len(changes["alphas"]) != count:
                raise ValueError(f"alpha must be one number, or {count} of them; got {alpha}.")
        return changes


def refuse_randomize(randomize: bool) -> None:
    """Raise a ValueError if `randomize` is set, which no head with several bounds supports."""
    if randomize:
        raise ValueError("randomize is for two classes with one threshold. Leave it out with several bounds.")
