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
    surrogate = Surrogate(FusedLikelihood(structure.problem))
    surrogate.update(values)
    return surrogate


def complete_data_errors(structure: Structure, values: Floats) -> Floats:
    """Standard errors of the coefficients if the states were known."""
    responses = np.arange(structure.problem.layout.slices[3].stop)
    information = curvature(_expectations_at(structure, values), values, responses)
    return np.sqrt(np.diag(np.linalg.pinv(information, hermitian=True)))[: len(printed.TERMS)]


def linear_summary(free: Result, linear: Structure) -> Floats:
    """``values`` whose chain, linear in S, best fits the expected counts of a free chain for each S."""
    values = np.zeros(linear.problem.layout.size)
    counts = _expectations_at(free.structure, free.values).counts
    blocks = zip(
        linear.problem.chain.parts[1:],
        linear.problem.layout.split(values)[2:],
        counts[1:],
        strict=True,
    )
    for logits, coef, count in blocks:

        def cost(
            flat: Floats,
            logits: Logits = logits,
            shape: tuple[int, ...] = coef.shape,
            count: Floats = count,
        ) -> tuple[float, Floats]:
            score = np.zeros(shape)
            value = add_logit_objective(
                logits.design,
                flat.reshape(shape),
                logits.allowed,
                count,
                np.empty_like(count),
                score,
            )
            return -value, -score.ravel()

        coef[...] = minimize(cost, coef.ravel(), jac=True).x.reshape(coef.shape)
    return values


@dataclass(frozen=True, eq=False)
class SkinFits:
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
        """Random starts only. No printed value is used."""
        return select(
            self.m1,
            (2, 3, 4),
            ("M2", "M1", "appendix"),
            starts=10 if self.quick else None,
            **self._run,
        )

    def best(self, chain: str) -> Fit:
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
        table, model = self.stopped["appendix"][0], skin_model(self.data, "appendix", 3)
        seeds = table["seed"][table["at_papers_mode"]].tolist()
        return (
            stopped_runs(model, "appendix", seeds, STARTS, self.workers, 1e-9)[0]
            if seeds
            else table[:0]
        )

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
