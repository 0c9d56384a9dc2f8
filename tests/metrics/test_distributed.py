"""Two real processes, joined by gloo."""

from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

from np_torch import NPROC, NPPower, PowerWarning, np_roc
from tests.metrics.samples import ALPHAS, gaussian_rows

DTYPES = [torch.float32, torch.float64, torch.bfloat16]
CUTS = [0, 123, 500]  # process 0 gets the rows before the cut, process 1 the rest
CASES = [(dtype, cut, mode) for dtype in DTYPES for cut in CUTS for mode in ("exact", "members", "streaming")]


def rows_of(dtype, mode):
    scores, labels = gaussian_rows(dtype=dtype)
    return torch.stack([scores, scores + labels, -scores], dim=1) if mode == "members" else scores, labels


def run_process(rank, folder):
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(seconds=120))
    results = {}
    for dtype, cut, mode in CASES:
        scores, labels = (column.tensor_split([cut])[rank] for column in rows_of(dtype, mode))
        metric = NPROC(alphas=ALPHAS, streaming=mode == "streaming").to(dtype)
        for start in range(0, len(labels), 100):
            metric.update(scores[start : start + 100], labels[start : start + 100])
        results[dtype, cut, mode] = metric.compute().to_dict()

    scores, labels = gaussian_rows()
    power = NPPower()
    power.update(scores[labels == 0][rank::2], labels[labels == 0][rank::2])
    with pytest.warns(PowerWarning, match="300 of class 0"):
        power.compute()
    power.update(scores[labels == 1][: 999 * rank], labels[labels == 1][: 999 * rank])
    results["after a warning"] = power.compute().item()
    results["on step"] = NPPower(dist_sync_on_step=True)(scores[labels == rank], labels[labels == rank]).item()
    torch.save(results, folder / f"{rank}.pt")
    dist.barrier()  # gloo can deadlock if it is destroyed while a thread still frees the last exchange
    dist.destroy_process_group()


@pytest.mark.slow
def test_the_split_between_processes_does_not_matter(tmp_path):
    torch.multiprocessing.spawn(run_process, args=(tmp_path,), nprocs=2)
    results = torch.load(tmp_path / "0.pt")
    assert results == torch.load(tmp_path / "1.pt")
    for dtype, cut, mode in CASES:
        rows = rows_of(dtype, mode)
        alone = NPROC(alphas=ALPHAS, streaming=True)(*rows) if mode == "streaming" else np_roc(*rows, alphas=ALPHAS)
        assert results[dtype, cut, mode] == alone.to_dict(), (dtype, cut, mode)
    assert results["after a warning"] == results["on step"] == NPPower()(*gaussian_rows()).item()
