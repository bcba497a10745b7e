"""What `"bounded"` adds to the end of a search, and to its report."""

import numpy as np

from torchisindy.data.record import Record
from torchisindy.evidence.rows import RowEvidence
from torchisindy.results.report import Report, TrappingRegion
from torchisindy.search.stages import Search, Tally
from torchisindy.search.trapping import Trap, trapped

# The samples of each run that give the state's mean and size.
SURVEYED = 1000


def bound(search: Search, record: Record, evidence: RowEvidence | None) -> TrappingRegion | None:
    """If one is wanted, the trapping region. With `evidence`, coefficients may move to make one."""
    if not (search.rules.constraints and search.rules.constraints.bounded):
        return None
    x = np.vstack([run.x[:: len(run.x) // SURVEYED + 1] for run in record.runs]).astype(float)
    start = np.zeros(len(search.equations))
    start[: x.shape[1]] = np.nan_to_num(np.nanmean(x, 0))
    duration = max(run.times(np.array([len(run.x) - 1]))[0] for run in record.runs)
    trap = Trap(search.equations, float(np.sqrt(np.nansum(x**2) / len(x))) or 1.0, 1 / duration)
    if (region := trap.region(start)) is None and evidence:
        equations, start = trapped(evidence, search.equations, search.rules, trap, start)
        if equations != search.equations:
            search.stages.append(Tally(phase="the need for a trapping region"))
            search.revise(dict(enumerate(equations)))
            region = Trap(equations, trap.size, trap.rate).region(start)
    return region and TrappingRegion(region[0].tolist(), region[1])


def doubts_of_constraints(search: Search, report: Report, names: tuple[str, ...]) -> list[str]:
    found = []
    if search.rules.constraints and search.rules.constraints.bounded and not report.trapping_region:
        found.append(
            "No trapping region was found. The quadratic terms conserve energy, but orbits may "
            "still escape. Allow each variable a term in its own equation, which can damp it."
        )
    if search.strain:
        e, growth, more = search.strain
        found.append(
            f"The record does not obey the constraints: with them, the error of {names[e]} is "
            f"{growth:,.1f} times as large{f', and {more} more terms are needed' * (more > 1)}. "
            "Check them, and the units of the variables."
        )
    return found
