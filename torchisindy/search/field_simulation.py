"""The search for a PDE by its simulation, where frames or positions are too few for rows."""

from torchisindy.budget import OPERATIONS
from torchisindy.evidence.fields.simulation import FieldFit, FieldSimulations, SimulationEvidence
from torchisindy.evidence.moments import TYPICAL_PRICE
from torchisindy.evidence.residuals import WHITE, deviance
from torchisindy.language.terms import Equation
from torchisindy.search.criterion import FEW, MOST_ROWS
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search
from torchisindy.search.verified import Score, Verified


class SimulationSolver(Verified[FieldFit]):
    """Minimises `rows * log(squares)` plus the sum of the terms' prices."""

    hopeless = TYPICAL_PRICE

    def __init__(self, simulations: FieldSimulations, rules: Rules) -> None:
        super().__init__(rules, simulations.effort, OPERATIONS / 2)
        self.simulations = simulations
        self.effort.limit = OPERATIONS
        self.rows = min(simulations.rows, MOST_ROWS)

    def deviance(self, squares: float) -> float:
        return float(deviance(self.rows, squares, self.simulations.floor))

    def score(self, fit: FieldFit) -> Score:
        return False, 0, self.deviance(fit.squares) + self.price(fit.equations, self.rows)

    def linearised(self, fit: FieldFit) -> SimulationEvidence:
        return SimulationEvidence(self.simulations, fit, self.rows)

    def refitted(self, near: FieldFit, equations: list[Equation]) -> FieldFit | None:
        return self.simulations.fitted(equations)

    def leaves_misfit(self, fit: FieldFit) -> bool:
        """Say whether its errors are larger than a simulation's own, and smooth.

        The noise of the start and of the ends is smooth too, once the simulation has carried it.
        """
        return fit.squares > self.simulations.floor and fit.independence < WHITE / 3

    def review(self, search: Search) -> Search:
        """Once the survivors repeat, count any misfit as its effective sample size."""
        rows = max(self.simulations.rows * self.best.independence, FEW)
        if search.open or not self.leaves_misfit(self.best) or rows > self.rows / 2:
            return search
        fits = [fit for _, fit in self.fits.values()]
        self.rows, self.fits, self._studied = rows, {}, (None, {})
        for fit in fits:
            self.keep(fit)
        return search.at(self.best.equations).reopened()
