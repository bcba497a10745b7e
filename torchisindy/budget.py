"""What is affordable. Work is counted and never timed, so that a result is repeatable."""

from math import inf
from typing import Literal, NamedTuple

from torchisindy.data.fields.record import FieldRecord
from torchisindy.data.record import Record

Work = Literal["rows", "joint weights", "trajectory", "machine"]

# The operations that one search by simulation may spend: some ten seconds of one core.
OPERATIONS = 6e9
# A record of this many samples is long. On the chaotic benchmark, rows that are sure of their terms
# are then right more often than a simulation is, and a hundred times faster.
LONG = 2000
# The multiplications that screening may spend on looking ahead, in one stage.
LOOK_AHEAD = 6e10


class Limit(NamedTuple):
    """The largest record that some work can take on."""

    variables: float
    states: float
    values: float
    """The samples times the variables and their velocities. Of more, the work sees a spread."""


LIMITS: dict[Work, Limit] = {
    "rows": Limit(inf, inf, inf),
    # The covariance of all equations' rows costs the cube of the variables to factorise.
    "joint weights": Limit(8, 16, inf),
    # A pass of the filter costs samples * states^2 * terms.
    "trajectory": Limit(8, 8, 60_000),
    # Free runs of a map need no filter.
    "machine": Limit(8, 64, 100_000),
}
# A trajectory of given terms needs far fewer passes than a search does.
GIVEN_TERMS = Limit(24, 24, 1_000_000)
# The values times the squared states up to which a search can afford as many states as that.
SMALL_RECORD = 1e6
# The values in a frame of fields whose simulation is fitted. Each step factorises a matrix of them.
SIMULATED_FRAME = 1100


class Budget(NamedTuple):
    """What can be spent on one record."""

    record: Record
    searching: bool = True
    """False if the terms are given."""

    def load(self, work: Work) -> float:
        """Return the record's size, as a multiple of what `work` can afford. It may be infinite."""
        signature = self.record.signature
        limit = GIVEN_TERMS if work == "trajectory" and not self.searching else LIMITS[work]
        variables = len(signature.variables)
        values = variables * signature.order * sum(len(run.x) for run in self.record.runs)
        states = len(signature.states)
        # A record of few values may have more states, for the same work.
        is_small = states <= GIVEN_TERMS.states and values * states**2 <= SMALL_RECORD
        is_let_off = work == "trajectory" and is_small and variables == states > limit.states > 0
        if not is_let_off and (variables > limit.variables or states > limit.states):
            return inf
        if signature.kind == "regression" and work != "rows":  # It has no dynamics to follow.
            return inf
        return values / limit.values

    def affords(self, work: Work) -> bool:
        """Say whether `work` can take on the record, or at least a spread of it."""
        return self.load(work) < inf


class FieldBudget(NamedTuple):
    """What can be spent on a record of fields."""

    record: FieldRecord

    def affords(self, work: Work) -> bool:
        """Say whether `work` can take on the record, or at least its first frames."""
        signature = self.record.signature
        frame = len(signature.variables) * max(run.arrays[0][0].size for run in self.record.runs)
        return work == "rows" or (signature.order == 1 and frame <= SIMULATED_FRAME)
