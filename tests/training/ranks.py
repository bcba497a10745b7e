"""Trains on two processes, and writes down what each ended with.

python ranks.py STRATEGY CASE...
"""

import json
import os
import sys
from pathlib import Path

import pytorch_lightning as pl
import torch.distributed

from experiments.systems import LORENZ, noisy
from tests.records import iterate
from tests.training.support import Mine, batches, cubic, grow, train
from torchisindy.data import rows
from torchisindy.search.selection import Selection

CACHED_SAMPLES, WORTH_KEEPING = rows.CACHED_SAMPLES, Selection.worth_keeping
INIT_PROCESS_GROUP = torch.distributed.init_process_group


def meet_in_a_file(*args, **options):
    """By default rank 0 would listen for the others on every network interface."""
    INIT_PROCESS_GROUP(*args, init_method=Path(os.environ["MEETING"]).resolve().as_uri(), **options)


class Witness(pl.Callback):
    def __init__(self, case):
        self.case = case

    def on_fit_start(self, trainer, _):
        """Rank 1 may play a machine that decides otherwise, or whose share is too long to cache."""
        odd = trainer.global_rank == 1
        rows.CACHED_SAMPLES = 300 if odd and self.case == "uneven" else CACHED_SAMPLES
        contrary = odd and self.case.startswith("unlike")
        Selection.worth_keeping = (lambda self, *_: self.usable) if contrary else WORTH_KEEPING

    def on_train_end(self, trainer, module):
        layer = next(module.children())
        seen = {
            "weights": {name: value.tolist() for name, value in layer.state_dict().items()},
            "coefficients": layer.coefficients(),
        }
        if hasattr(getattr(module, "solver", None), "phases"):
            seen["segments"] = module.solver.phases.all_rows.numbers.tolist()
        Path(f"{self.case}-{trainer.global_rank}.json").write_text(json.dumps(seen))


def run(case, **options):
    if case.endswith("module"):
        module = Mine()
        grow(module, batches(*cubic(512), size=128), Witness(case), **options)
        return module.dynamics
    options["callbacks"] = Witness(case)
    if case == "flow":
        return train(noisy(LORENZ.record(1500), 0.005), 0.01, **options)
    henon = iterate(lambda x, y: [1 - 1.4 * x**2 + y, 0.3 * x], [0.1, 0.1], 1000)
    extra = {"beta": {"beta": 0.02}, "horizon": {"horizon": 1}}.get(case, {})
    return train(henon, max_degree=2, **extra, **options)


if __name__ in ("__main__", "__mp_main__"):
    torch.distributed.init_process_group = meet_in_a_file

if __name__ == "__main__":
    strategy, *cases = sys.argv[1:]
    returned = {}
    for case in cases:
        os.environ["MEETING"] = f"{case}.store"
        returned[case] = run(case, devices=2, strategy=strategy).coefficients()
    Path(f"returned-{os.environ.get('LOCAL_RANK', 0)}.json").write_text(json.dumps(returned))
