"""What a logger shows of a search: numbers for any, and text and pictures for TensorBoard."""

from collections.abc import Sequence
from itertools import islice
from textwrap import indent
from typing import Any

from torchisindy.training.host import is_a
from torchisindy.training.schedule import Schedule

# Beyond this many curves, or lines of equations, TensorBoard is slow and unreadable.
TRACES, LINES = 40, 50


class Monitor:
    def __init__(self, loggers: Sequence[Any], schedule: Schedule) -> None:
        self.loggers = loggers
        self.schedule = schedule
        self.traced: dict[str, None] = {}

    def _layers(self) -> list[tuple[str, Any]]:
        """Each layer with the prefix of its tags, which one alone does not need."""
        several = len(self.schedule.growths) > 1
        return [
            (f"{name}/" * several, growth.layer) for name, growth in self.schedule.growths.items()
        ]

    def numbers(self, step: int, loss: float | None = None) -> None:
        if not self.loggers:
            return
        metrics = {"search/stage": float(self.schedule.number)}
        if loss is not None:
            metrics["search/loss"] = loss
        traces: dict[str, float] = {}
        for prefix, layer in self._layers():
            equations, spell = layer.equations(), layer.vocabulary.spell
            metrics[f"search/{prefix}dictionary_size"] = float(layer.head.occupied.sum())
            metrics[f"search/{prefix}active_terms"] = sum(map(len, equations))
            pairs = (
                (name, term, c)
                for name, equation in zip(layer.signature.equations, equations, strict=True)
                for term, c in equation.items()
            )
            traces |= {
                f"coefficients {prefix}{name}/{spell(term)}": c
                for name, term, c in islice(pairs, TRACES)
            }
        self.traced |= dict.fromkeys(
            [t for t in traces if t not in self.traced][: TRACES - len(self.traced)]
        )
        metrics |= {tag: traces.get(tag, 0.0) for tag in self.traced}
        for logger in self.loggers:
            logger.log_metrics(metrics, step)

    def equations(self, step: int) -> None:
        for writer in self._writers():
            for prefix, layer in self._layers():
                lines = str(layer).splitlines()
                more = [f"... and {len(lines) - LINES} more"] * (len(lines) > LINES)
                # Indented, Markdown takes it as code, and leaves names and stars alone.
                writer.add_text(
                    f"{prefix}equations", indent("\n".join(lines[:LINES] + more), "    "), step
                )

    def pictures(self, step: int) -> None:
        for writer in self._writers():
            for prefix, layer in self._layers():
                writer.add_figure(f"{prefix}model", layer.plot(), step, close=False)
                writer.add_text(f"{prefix}report", indent(str(layer.report), "    "), step)

    def _writers(self) -> list[Any]:
        return [logger.experiment for logger in self.loggers if is_a(logger, "TensorBoardLogger")]
