import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from np_torch import CheckpointError, NPCallback, NPEnsemble, NPHead, NPMonitor
from tests.training.kit import Net, make_data, make_loader, make_trainer

NEW = 2 * make_data(seed=1)[0]


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """Three members trained apart: their checkpoints, and each one's labels for new rows."""
    folder, labels = tmp_path_factory.mktemp("jobs"), []
    for seed in range(3):
        callback, model = NPCallback(protected_class=1, seed=seed), Net(seed=seed)
        make_trainer(callback, ModelCheckpoint(folder, str(seed))).fit(model, make_loader(*make_data()))
        labels.append(callback.head(model.eval()(NEW)))
    return sorted(folder.iterdir()), torch.stack(labels, dim=1)


@pytest.mark.parametrize("members", [1, 2, 3])
def test_the_vote_over_checkpoints(jobs, members):
    paths, labels = jobs
    ensemble = NPEnsemble.from_checkpoints(paths[:members], Net).train()
    share = (labels[:, :members] == 0).float().mean(dim=1)
    assert torch.equal(ensemble.vote_share(NEW), share)
    assert torch.equal(ensemble(NEW), (share < 0.5).long())
    assert ensemble.certificate.proved == (members == 1)
    assert ensemble.certificate.members == members


def test_saves_and_loads_as_one_module(jobs, tmp_path):
    ensemble = NPEnsemble.from_checkpoints(jobs[0], Net(), alpha=0.2)
    ensemble.save(tmp_path / "vote.pt")
    loaded, blank = (
        NPEnsemble.load(tmp_path / "vote.pt", Net),
        NPEnsemble([Net() for _ in "abc"], [NPHead() for _ in "abc"]),
    )
    blank.load_state_dict(ensemble.state_dict())
    for twin in (loaded, blank):
        assert torch.equal(twin(NEW), ensemble(NEW))
        assert twin.certificate == ensemble.certificate
    assert loaded.certificate.alpha == 0.2
    with pytest.raises(CheckpointError, match="from_checkpoints"):
        NPEnsemble.load(jobs[0][0], Net)


@pytest.mark.parametrize("other", [{"alpha": 0.1}, {"delta": 0.1}, {"protected_class": 1}])
def test_members_must_agree(other):
    with pytest.raises(ValueError, match=f"share one {next(iter(other))}"):
        NPEnsemble([Net(), Net()], [NPHead(), NPHead(**other)])


def test_each_model_needs_a_head():
    with pytest.raises(ValueError, match="2 models and 1 heads"):
        NPEnsemble([Net(), Net()], [NPHead()])


@pytest.mark.parametrize("members", [1, 3])
def test_a_monitor_counts_the_errors_of_the_vote(jobs, members):
    ensemble, labels = NPEnsemble.from_checkpoints(jobs[0][:members], Net), torch.ones(len(NEW))
    monitor = NPMonitor(ensemble.head)
    monitor.update(ensemble.scores(NEW), labels)
    assert monitor.watches[0].errors == (ensemble(NEW) == 0).sum() > 0
    assert NPMonitor.from_dict(monitor.to_dict(), ensemble.head).evidence == monitor.evidence


def test_the_joint_head_keeps_each_members_margin():
    heads = [NPHead().calibrate(range(100), margin=margin) for margin in (0, 1, 5)]
    ensemble, rows = NPEnsemble([torch.nn.Identity()] * 3, heads), torch.tensor([98.5, 99.5])
    assert ensemble.head(ensemble.scores(rows)).tolist() == ensemble(rows).tolist() == [0, 1]
