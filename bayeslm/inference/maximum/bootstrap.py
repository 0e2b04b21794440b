"""The paper's parametric bootstrap."""

from dataclasses import dataclass, replace

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.errors import InputError
from bayeslm.forecast.replicas import Replicator
from bayeslm.inference.log_density import Prior, Target
from bayeslm.inference.matching import align
from bayeslm.inference.maximum.optima import Flaw
from bayeslm.inference.maximum.quadrature import NodeSearch
from bayeslm.inference.maximum.search import Settings, search
from bayeslm.inference.maximum.starts import soften_chain
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.arrays import Floats


@dataclass(frozen=True, eq=False)
class Refit:
    """One replicate of the bootstrap. Called with its number, it gives the estimate, and why it
    failed if it did.
    """

    parameters: Parameterisation
    replicator: Replicator
    prior: Prior
    values: Floats
    settings: Settings
    places_nodes: bool = False  # whether the fit placed its nodes, as each refit then must

    def __call__(self, number: int) -> tuple[Floats, str]:
        rng = stream(self.settings.seed, Stream.BOOTSTRAP, number)
        lost = np.full(len(self.values), np.nan)
        # A start on the boundary cannot leave it, so a second one begins inside.
        given = (self.values, soften_chain(self.parameters, self.values))
        settings = replace(self.settings, given=given, seed=int(rng.integers(2**31)))
        try:
            problem, _ = self.replicator.draw(self.values, rng)
            if any(np.ptp(response.y) == 0 for response in problem.responses):
                return lost, "constant response"
            if self.places_nodes:
                target, optima, _ = NodeSearch(self.parameters, problem, self.prior, settings).run()
                problem = target.problem
            else:
                optima = search(self.parameters, Target(problem, self.prior), settings)
            best = optima[0]
        except InputError as error:
            return lost, str(error)
        if best.flaw == Flaw.COLLAPSED or not best.converged:
            return lost, best.flaw.value or "not converged"
        if not self.prior.exchangeable:
            return best.values, ""
        return align(self.parameters, problem, best.values, self.values), ""
