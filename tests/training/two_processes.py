"""A script, because DDP starts its second process by running the first one's command again."""

import os
import sys

import torch

from tests.zoo import FILTERS
from torchfilter.training import FilterModule, SequenceDataModule
from torchfilter.training._fitting import quiet_trainer


def train(name, processes):
    """Seven sequences of unequal length, so that the processes' shares are unequal too."""
    torch.manual_seed(0)
    module = FilterModule(FILTERS[name](), "nll")
    states, observations = module.filter.simulate(30, 7)
    split = {"observations": observations, "truth": states, "lengths": torch.arange(5, 31, 4)}
    data = SequenceDataModule(split, split, split, batch_size=4 // processes)
    with quiet_trainer(max_epochs=2, devices=processes, strategy="ddp" if processes > 1 else "auto") as trainer:
        trainer.fit(module, data)
    return dict(module.state_dict()), {key: value for key, value in trainer.callback_metrics.items() if "val" in key}


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    results = {name: train(name, 2) for name in FILTERS}
    if os.environ["LOCAL_RANK"] == "0":
        torch.save(results, sys.argv[1])
