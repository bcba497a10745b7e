"""What a logger shows of a search: numbers for any, and text and pictures for TensorBoard."""

from collections.abc import Sequence
from itertools import islice
from textwrap import indent
from typing import Any

from matplotlib.figure import Figure

from torchisindy.model import ISINDy
from torchisindy.training.schedule import Schedule
from torchisindy.training.trainer import is_a

# Beyond this many curves, or lines of equations, TensorBoard is slow and unreadable.
TRACES, LINES = 40, 50
# TensorBoard shrinks a wider picture to 350 pixels, which would blur its text.
INCHES, DOTS_PER_INCH, BARS, LETTERS = 3.5, 100, 24, 20


class Monitor:
    """Writes the progress of a search to the Trainer's loggers."""

    def __init__(self, loggers: Sequence[Any]) -> None:
        self.loggers = loggers
        self.traced: list[str] = []

    def numbers(self, schedule: Schedule, step: int, loss: float | None = None) -> None:
        if not self.loggers:
            return
        metrics: dict[str, float] = {"search/stage": schedule.stage}
        if loss is not None:
            metrics["search/loss"] = loss
        traces: dict[str, float] = {}
        for prefix, layer in _layers(schedule):
            coefficients = layer.coefficients()
            metrics[f"search/{prefix}dictionary_size"] = int(layer.head.occupied.sum())
            metrics[f"search/{prefix}active_terms"] = sum(map(len, coefficients.values()))
            for name, equation in coefficients.items():
                traces |= {f"terms of {prefix}{name}/{term}": c for term, c in equation.items()}
        # Only survivors get a curve: most candidates are gone again within a stage.
        if loss is None:
            self.traced = list(dict.fromkeys([*self.traced, *traces]))[:TRACES]
        metrics |= {tag: traces.get(tag, 0.0) for tag in self.traced}
        for logger in self.loggers:
            logger.log_metrics(metrics, step)

    def equations(self, schedule: Schedule, step: int) -> None:
        for writer in self._writers():
            for prefix, layer in _layers(schedule):
                writer.add_text(f"{prefix}equations", _verbatim(str(layer)), step)

    def pictures(self, schedule: Schedule, step: int) -> None:
        for writer in self._writers():
            for prefix, layer in _layers(schedule):
                writer.add_figure(f"{prefix}coefficients", _bars(layer), step, close=False)
                writer.add_text(f"{prefix}report", _verbatim(str(layer.report)), step)

    def _writers(self) -> list[Any]:
        return [logger.experiment for logger in self.loggers if is_a(logger, "TensorBoardLogger")]


def _layers(schedule: Schedule) -> list[tuple[str, ISINDy]]:
    """Each layer with the prefix of its tags, which one alone does not need."""
    several = len(schedule.solvers) > 1
    return [(f"{name}/" * several, solver.layer) for name, solver in schedule.solvers.items()]


def _bars(layer: ISINDy) -> Figure:
    named = (
        (f"{name}: {term}", value)
        for name, equation in layer.coefficients().items()
        for term, value in equation.items()
    )
    shown = dict(islice(named, BARS))
    rows = max(len(shown), 1)
    # Ticks and a layout engine would take longer to draw than a small search takes to run.
    figure = Figure((INCHES, 0.22 * rows + 0.1), DOTS_PER_INCH)
    axes = figure.add_axes((0.42, 0.0, 0.38, 1.0), ylim=(rows - 0.3, -0.7))
    axes.set_axis_off()
    axes.barh(range(len(shown)), list(shown.values()))
    axes.axvline(0, color="black", linewidth=0.8)
    beside: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "va": "center", "size": 9}
    for place, (name, value) in enumerate(shown.items()):
        label = name if len(name) <= LETTERS else f"{name[: LETTERS - 3]}..."
        axes.text(-0.06, place, label, ha="right", parse_math=False, **beside)
        axes.text(1.06, place, f"{value:.4g}", **beside)
    return figure


def _verbatim(text: str) -> str:
    """Return the text indented, so that Markdown leaves its names and stars alone."""
    lines = text.splitlines()
    if len(lines) > LINES:
        lines[LINES:] = [f"... and {len(lines) - LINES} more"]
    return indent("\n".join(lines), "    ")
