"""Where an experiment's tables and plots go."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure


@dataclass
class Study:
    folder: Path
    quick: bool

    def table(self, name: str, rows: list[dict]) -> None:
        """Print the rows, and write them as Markdown and as CSV."""
        frame = pd.DataFrame(rows, dtype=object)
        frame.to_csv(self.folder / f"{name}.csv", index=False)
        lines = [frame.columns, ["---"] * frame.shape[1], *frame.to_numpy()]
        text = "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        print(f"{name}\n\n{text}", flush=True)

    def plot(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=90)


def sheet(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def _cell(value) -> str:
    if pd.isna(value):
        return ""
    return f"{value:.5g}" if isinstance(value, float) else str(value)
