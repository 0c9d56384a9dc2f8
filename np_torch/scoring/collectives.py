"""Let the processes calibrate together, so that a failure in one never leaves the others waiting."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import torch.distributed as dist

from np_torch.errors import UnsafeSetupError, describe

Result = TypeVar("Result")


@dataclass(frozen=True)
class Collectives:
    """Runs collective operations over a group of processes. By default the group is this process alone."""

    size: int = 1
    rank: int = 0
    group: Any = None
    """A process group of all ranks, in place of torch's default one."""

    @classmethod
    def of_all(cls, trainer: Any) -> "Collectives":
        """Return the group of all of a Trainer's processes."""
        if trainer.world_size > 1 and dist.is_initialized():
            return cls(trainer.world_size, trainer.global_rank)
        return cls()

    def gather(self, job: Callable[[], Result]) -> list[Result]:
        """Run `job` in each process, and give each the results of all. If it fails in one, it raises in all."""
        if self.size == 1:
            return [job()]
        try:
            own: tuple[Any, str | None] = (job(), None)
        except Exception as error:
            own = (None, describe(error))
        everyone: list[Any] = [None] * self.size
        dist.all_gather_object(everyone, own, self.group)
        for _, failure in everyone:
            if failure is not None:
                raise UnsafeSetupError(failure)
        return [result for result, _ in everyone]

    def from_first(self, job: Callable[[], Result]) -> Result:
        """Run `job` in the first process, and give each its result."""
        results: list[Any] = self.gather(lambda: None if self.rank else job())
        return results[0]  # type: ignore[no-any-return]

    def in_lockstep(self, batches: Iterable[Any], idle: Callable[[], object]) -> Iterator[Any]:
        """Yield `batches`, then call `idle` while another process has more: a sharded forward needs them all."""
        iterator, own = iter(batches), list[Any]()

        def fetch() -> bool:
            own[:] = islice(iterator, 1)
            return bool(own)

        while any(self.gather(fetch)):
            if own:
                yield own[0]
            else:
                idle()
