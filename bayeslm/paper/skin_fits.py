"""The fits of the skin trial that the tables draw on, and the paper's way of writing their parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from bayeslm.analysis.selection.choosing import Selection, select
from bayeslm.assembly.structure import Structure
from bayeslm.inference.maximum.optimise import curvature
from bayeslm.likelihood.chain import Logits, add_logit_objective
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.likelihood.fused.surrogate import Surrogate
from bayeslm.model import LatentMarkov
from bayeslm.paper import printed
from bayeslm.paper.stopped_em import PAPER_ORDER, STARTS, stopped_runs
from bayeslm.paper.trial import skin_model
from bayeslm.results.base import Result
from bayeslm.results.fit import Fit
from bayeslm.results.posterior import Posterior
from bayeslm.running.parallel import Workers
from bayeslm.type_names.aliases import Options
from bayeslm.type_names.arrays import Floats

SEEDS = 30


def chain_logits(structure: Structure, values: Floats) -> Floats:
    """Table 8's sixteen parameters, for a chain that is linear in S."""
    params = structure.problem.layout.split(structure.parameters.on_user_scale(values))
    logits = np.concatenate([params.initial, params.transition[PAPER_ORDER]])[:, PAPER_ORDER]
    return (logits[:, :2] - logits[:, 2:]).ravel()


def _expectations_at(structure: Structure, values: Floats) -> Surrogate:
    """EM's expected complete-data log-likelihood, with its E-step at these values."""
    surrogate = Surrogate(FusedLikelihood(structure.problem))
    surrogate.update(values)
    return surrogate


def complete_data_errors(structure: Structure, values: Floats) -> Floats:
    """Standard errors of the coefficients if the states were known."""
    responses = np.arange(structure.problem.layout.slices[3].stop)
    information = curvature(_expectations_at(structure, values), values, responses)
    return np.sqrt(np.diag(np.linalg.pinv(information, hermitian=True)))[: len(printed.TERMS)]


def _fitted_logits(logits: Logits, counts: Floats, shape: tuple[int, ...]) -> Floats:
    """The coefficients of the multinomial regression of expected counts on the logits' design."""

    def cost(flat: Floats) -> tuple[float, Floats]:
        score = np.zeros(shape)
        coef = flat.reshape(shape)
        scratch = np.empty_like(counts)
        value = add_logit_objective(logits.design, coef, logits.allowed, counts, scratch, score)
        return -value, -score.ravel()

    return minimize(cost, np.zeros(shape).ravel(), jac=True).x.reshape(shape)


def linear_summary(free: Result, linear: Structure) -> Floats:
    """``values`` whose chain, linear in S, best fits the expected counts of a free chain for each S."""
    chain = linear.problem.chain
    values = np.zeros(linear.problem.layout.size)
    params = linear.problem.layout.split(values)  # views, through which values is filled in
    _classes, first_states, moves = _expectations_at(free.structure, free.values).counts
    params.initial[...] = _fitted_logits(chain.initial, first_states, params.initial.shape)
    params.transition[...] = _fitted_logits(chain.transition, moves, params.transition.shape)
    return values


@dataclass(frozen=True, eq=False)
class SkinFits:
    """The fits of the skin trial. Each is made when a table first needs it."""

    data: pd.DataFrame
    quick: bool = False
    seed: int = 0
    workers: Workers = None

    @property
    def _run(self) -> Options:
        return {"seed": self.seed, "workers": self.workers}

    @cached_property
    def m1(self) -> LatentMarkov:
        return skin_model(self.data, "M1", 3)

    @cached_property
    def selection(self) -> Selection:
        """Every chain with two to four states, from random starts only. No printed value is used."""
        return select(
            self.m1,
            states=(2, 3, 4),
            chains=("M2", "M1", "appendix"),
            starts=10 if self.quick else None,
            **self._run,
        )

    def best(self, chain: str) -> Fit:
        """The best maximum of a chain with three states."""
        fit = self.selection.fits[chain, 3]
        assert isinstance(fit, Fit)
        return fit

    @cached_property
    def stopped(self) -> dict[str, tuple[pd.DataFrame, list[Fit]]]:
        """By chain: EM from many seeds, stopped at the printed log-likelihood."""
        seeds = range(self.seed, self.seed + (1 if self.quick else SEEDS))
        starts = 3 if self.quick else STARTS
        return {
            chain: stopped_runs(skin_model(self.data, chain, 3), chain, seeds, starts, self.workers)
            for chain in ("appendix", "M2")
        }

    @cached_property
    def with_exact_steps(self) -> pd.DataFrame:
        """The runs that end at the paper's mode again, with M-steps that are exact to rounding."""
        table, _ = self.stopped["appendix"]
        seeds = table["seed"][table["at_papers_mode"]].tolist()
        if not seeds:
            return table[:0]
        model = skin_model(self.data, "appendix", 3)
        runs, _ = stopped_runs(model, "appendix", seeds, STARTS, self.workers, tolerance=1e-9)
        return runs

    @cached_property
    def paper_mode(self) -> Fit:
        """The first run that ends at the paper's mode, or else the nearest."""
        table, fits = self.stopped["appendix"]
        there = table["at_papers_mode"]
        return fits[there.argmax() if there.any() else table["distance"].argmin()]

    @cached_property
    def paper_maximum(self) -> Fit:
        """The maximum that this run was approaching."""
        return skin_model(self.data, "appendix", 3).fit(
            start=self.paper_mode, starts=0, **self._run
        )

    @cached_property
    def printed_values(self) -> Floats:
        return self.m1.structure.parameters.values(self.m1.pack(printed.M1_PARAMETERS))

    @cached_property
    def posteriors(self) -> dict[str, Posterior]:
        size: Options = {"draws": 150, "tune": 150, "chains": 2, "starts": 10} if self.quick else {}
        return {
            chain: skin_model(self.data, chain, 3).sample(**size, **self._run)
            for chain in ("M2", "M1")
        }

    @property
    def replicates(self) -> int:
        return 10 if self.quick else 200
