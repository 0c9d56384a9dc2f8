"""A small project for each task, with the thresholds that its definition gives."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.training.kit import ValidatedNet, reference_threshold

ROWS = 900
SITES = np.array(["north", "south"])[np.arange(ROWS) // 2 % 2]


class Several(ValidatedNet):
    def training_step(self, batch, batch_idx):
        known = ~batch[1].isnan()
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0])[known], batch[1][known])


class OneClass(ValidatedNet):
    def training_step(self, batch, batch_idx):
        return (self(batch[0]) - 1).square().mean()


def draw(task, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(ROWS, 4, generator=generator)
    if task == "anomaly":
        return (x,)
    if task == "multilabel":
        y = (x[:, :3] + torch.randn(ROWS, 3, generator=generator) > torch.tensor([0, 0.3, 0.6])).float()
        return x, y.masked_fill(torch.rand(ROWS, 3, generator=generator) < 0.1, torch.nan)
    y = torch.arange(ROWS) % (5 if task == "many" else 2)
    return x + (2 * torch.eye(5)[y, :4] if task == "many" else y[:, None]), y


def loader(x, *labels):
    return DataLoader(TensorDataset(x, *labels), batch_size=32)


@dataclass
class Task:
    name: str
    module: type
    outputs: int
    options: dict = field(default_factory=dict)

    def build(self):
        return self.module(outputs=self.outputs)

    def thresholds(self, scores, labels, held, split, alpha=0.05):
        """Return each bound's order statistic, from the scores of the `held` rows."""
        if self.name == "subgroups":
            return [
                reference_threshold(scores[SITES[held] == site], alpha, protected_class=1) for site in np.unique(SITES)
            ]
        if self.name == "multilabel":
            assert (labels[0][held][split["by_label"]] == 1).all()
            return [
                reference_threshold(scores[own, k], alpha, protected_class=1)
                for k, own in enumerate(split["by_label"].T)
            ]
        if self.name == "triage":
            return [reference_threshold(scores[labels[0][held] == own], alpha, protected_class=own) for own in (0, 1)]
        if self.name == "many":
            assert (labels[0][held] == 3).all()
            return [reference_threshold(scores.double().softmax(1)[:, 3].logit(), alpha, protected_class=1)]
        return [reference_threshold(scores, alpha)]


FORMAT2_TASKS = [
    Task("subgroups", ValidatedNet, 1, {"protected_class": 1, "subgroups": SITES}),
    Task("multilabel", Several, 3, {"protected_class": 1, "task": "multilabel"}),
    Task("many", ValidatedNet, 5, {"protected_class": 3}),
    Task("anomaly", OneClass, 1, {"task": "anomaly"}),
]
FORMAT3_TASKS = [*FORMAT2_TASKS, Task("triage", ValidatedNet, 1, {"task": "triage"})]
TASKS = [*FORMAT3_TASKS]  # add a new task here: the lists above have stored files
