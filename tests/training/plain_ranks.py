"""One of two processes that train under plain DDP. It prints what each case ended with.

python plain_ranks.py RANK FILE_TO_MEET_IN
"""

import json
import sys
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import torchisindy as ti
from tests.training.support import cubic, plain_loop


class Scaled(nn.Module):
    """The layer, and a gain that trains beside it."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.gain * self.layer(x)


def run(rank, case):
    x, y = (each[rank::2] for each in cubic(1024))
    layer = ti.ISINDy(2, max_degree=3)
    module = Scaled(layer) if case == "network" else layer
    wrapper = DistributedDataParallel(module)
    rest = [module.gain] if case == "network" else []
    groups = [{"params": layer.parameters(), "l1": 1e-3}, {"params": rest}]
    optimizer = ti.ProximalAdam(groups, lr=1e-2)
    plain_loop(module if case == "bare" else wrapper, optimizer, lambda: F.mse_loss(wrapper(x), y))
    weights = [parameter.tolist() for parameter in module.parameters()]
    return {"coefficients": layer.coefficients(), "weights": weights}


if __name__ == "__main__":
    rank, meeting = int(sys.argv[1]), Path(sys.argv[2]).resolve().as_uri()
    torch.distributed.init_process_group("gloo", meeting, rank=rank, world_size=2)
    print(json.dumps({case: run(rank, case) for case in ("wrapped", "bare", "network")}))
    torch.distributed.destroy_process_group()
