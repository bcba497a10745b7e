"""The progress bar of `train`."""

from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm

from torchisindy.progress import is_watched
from torchisindy.training.callback import ExpandPrune


class StageBar(ProgressBar):
    """One bar on standard error, which numbers the stages as the report does."""

    def __init__(self, search: ExpandPrune) -> None:
        super().__init__()
        self.search, self.enabled = search, is_watched()
        self.bar: tqdm | None = None

    def enable(self) -> None:
        self.enabled = is_watched()

    def disable(self) -> None:
        self.enabled = False

    def on_train_batch_start(self, trainer: pl.Trainer, *_: Any) -> None:
        """Update the bar. At an epoch's start, the search had yet to decide whether it goes on."""
        schedule = self.search.schedule
        if schedule.done or not self.enabled:
            return
        label = f"Stage {schedule.stage}"
        if self.bar is None:
            self.bar = tqdm(desc=label, total=schedule.plateau.longest, unit="step", leave=False)
        elif schedule.plateau.steps == 0:
            self.bar.set_description_str(label, refresh=False)
            self.bar.reset()
        self.bar.update(schedule.plateau.steps + 1 - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
