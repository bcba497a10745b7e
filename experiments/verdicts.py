"""How often each verdict is given and is right, and whether probabilities and bands hold.

    python -m experiments.verdicts [verdicts] [forecasts]

A fit is exact when every equation has precisely the true terms.
"""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

import torchisindy as ti
from experiments import textbook
from experiments.lawless import LAWLESS
from experiments.running import chosen_parts, one_thread, publish
from experiments.systems import chaotic_systems, noisy

VERDICTS = ["law", "ambiguous", "approximation", "none"]
SEEDS = 6


class Case(NamedTuple):
    family: str
    name: str
    x: np.ndarray
    dt: float | None
    """None has it fitted as a map."""
    truth: dict | None
    """The terms of each equation. None if no polynomial is the law."""


class Outcome(NamedTuple):
    verdict: str
    exact: bool
    rivals: list[tuple[float, bool]]
    """Each one's probability, and whether it is exact."""


def lawless_cases():
    for number, (name, make) in enumerate(LAWLESS.items()):
        for seed in range(SEEDS):
            x = make(np.random.default_rng([number, seed]))
            yield Case("no law", name, x, 1.0 if seed % 3 else None, None)


def textbook_cases():
    for number, entry in textbook.TABLE.items():
        runs, is_polynomial = textbook.system(number)
        written = {f"x{i}": side for i, side in enumerate(entry["equations"])}
        truth = ti.ISINDy.from_equations(written).coefficients() if is_polynomial else None
        family = "textbook, polynomial" if truth else "textbook, other"
        for start, run in enumerate(runs):
            for level in (0.01, 0.05, 0.1) if truth else (0.05,):
                rng = np.random.default_rng([int(number), start, round(100 * level)])
                x = run * (1 + level * rng.normal(size=run.shape))
                yield Case(family, f"{number} at {level:.0%}", x, textbook.TIMES[1], truth)


def chaotic_cases():
    for number, (name, system) in enumerate(chaotic_systems().items()):
        x = noisy(system.record(600), 0.15, number)
        yield Case("chaotic", name, x, system.dt, system.equations)


def judge(case):
    def is_exact(found):
        return bool(case.truth) and all(found[e].keys() == case.truth[e].keys() for e in found)

    report = ti.fit(case.x, case.dt).report
    rivals = [(rival.probability, is_exact(rival.coefficients)) for rival in report.rivals]
    return Outcome(report.verdict, rivals[0][1], rivals)


def tabulate(cases, outcomes):
    rows = []
    for family in dict.fromkeys(case.family for case in cases):
        own = [o for case, o in zip(cases, outcomes, strict=True) if case.family == family]
        given = [[o.exact for o in own if o.verdict == verdict] for verdict in VERDICTS]
        has_truth = any(case.truth for case in cases if case.family == family)
        cells = [f"{len(each)} ({sum(each)})" if has_truth else len(each) for each in given]
        rows.append([family, len(own), *cells])
    publish("verdicts", ["records (exact fits)", "in all", *VERDICTS], rows)

    # A probability presumes that the dictionary holds the law, and that the record is explained.
    known = [o for case, o in zip(cases, outcomes, strict=True) if case.truth]
    quoted = np.array([pair for o in known if o.verdict in VERDICTS[:2] for pair in o.rivals])
    rows = []
    for low, high in [(0.01, 0.1), (0.1, 0.3), (0.3, 0.7), (0.7, 0.97), (0.97, 1)]:
        probability, true = quoted[(low < quoted[:, 0]) & (quoted[:, 0] <= high)].T
        rows.append(
            [f"{low} to {high}", len(true), f"{probability.mean():.2f}", f"{true.mean():.2f}"]
        )
    publish("probabilities", ["probability", "models", "their mean", "share that is true"], rows)


def verdicts(pool):
    cases = [*lawless_cases(), *textbook_cases(), *chaotic_cases()]
    tabulate(cases, list(pool.map(judge, cases)))


def forecast(x, dt, noise):
    """Fit the first 70%. Return the share of the rest inside the band, and the band's width."""
    seen = int(0.7 * len(x))
    _, low, high = ti.fit(x[:seen], dt).forecast(x, dt, warmup=seen)
    inside = ((low <= x) & (x <= high))[seen:]
    return inside.mean(), np.median((high - low)[seen:] / (2 * 1.96 * noise))


def forecasts(pool):
    runs = [run for number in textbook.TABLE for run in textbook.system(number)[0]]
    families = {
        "textbook, at 3% noise": [
            (noisy(run, 0.03, seed), textbook.TIMES[1], 0.03 * run.std(0))
            for seed, run in enumerate(runs)
        ],
        "no law": [(case.x, case.dt, np.nan) for case in lawless_cases()],
    }
    rows = []
    for name, records in families.items():
        inside, width = np.array(list(pool.map(forecast, *zip(*records, strict=True)))).T
        widths = "" if np.isnan(width).all() else f"{np.median(width):.2f}"
        rows.append([name, len(records), f"{inside.mean():.1%}", widths])
    header = ["records", "count", "inside the 95% band", "median width, over the noise's"]
    publish("forecasts", header, rows)


def main():
    parts = {part.__name__: part for part in (verdicts, forecasts)}
    with ProcessPoolExecutor(2, get_context("spawn"), one_thread) as pool:
        for name in chosen_parts(__doc__, list(parts)):
            parts[name](pool)


if __name__ == "__main__":
    main()
