"""A sample from the posterior."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.assembly.ordering import ascending
from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError, counted
from bayeslm.inference.maximum.accuracy import quadrature_doubts
from bayeslm.inference.maximum.doubts import empty_states
from bayeslm.inference.maximum.optima import collapsed, state_shares
from bayeslm.inference.sampling.posterior_sample import Sample
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.limits import check_limit
from bayeslm.results.base import Result
from bayeslm.results.derived import convergence
from bayeslm.results.fit import coefficient_table
from bayeslm.results.intervals import Interval, Quantity
from bayeslm.results.presentation.summary import Table
from bayeslm.results.provenance import Provenance
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import stream
from bayeslm.type_names.aliases import Dataset, InferenceData, Json, Options, Scale
from bayeslm.type_names.arrays import Array, Floats

DECODING_DRAWS = 1000
# Draws times subjects, or times responses. Beyond this, a group of ``idata`` is computed only on request.
EAGER_CELLS = 50_000_000
SAVED_CELLS = 10_000_000  # the same for a saved file


def _from_draws(draws: Floats, level: float) -> Interval:
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return Interval(draws.mean(axis=0), draws.std(axis=0, ddof=1), lower, upper)


class Posterior(Result):
    """What ``LatentMarkov.sample`` returns. Estimates are posterior means, with equal-tailed intervals."""

    def __init__(self, structure: Structure, provenance: Provenance, sample: Sample) -> None:
        self.structure, self.provenance, self.sample = structure, provenance, sample
        self.theta = sample.theta.reshape(-1, structure.n_params).mean(axis=0)
        self.chain_values = structure.parameters.values(sample.theta)
        self.draws = self.chain_values.reshape(-1, self.chain_values.shape[-1])

    def interval(
        self,
        quantity: Quantity,
        level: float = 0.95,
        scale: Scale = "identity",
        costly: bool = False,
    ) -> Interval:
        points = self.decoding_values() if costly else self.draws
        size = np.size(quantity(points[0]))
        check_limit(
            "array cells",
            len(points) * size,
            "The table of draws",
            "Ask about fewer subjects at a time.",
        )
        return _from_draws(np.array([quantity(values) for values in points]), level)

    def _reported_interval(self, level: float, scale: Scale) -> Interval:
        parameters = self.structure.parameters
        return _from_draws(parameters.reported(self.draws)[:, parameters.free], level)

    def _covariance(self) -> Floats:
        parameters = self.structure.parameters
        return np.atleast_2d(np.cov(parameters.reported(self.draws)[:, parameters.free].T))

    def decoding_values(self, draws: int | None = None) -> Floats:
        count = draws or min(len(self.draws), DECODING_DRAWS)
        return self.draws[np.arange(count) * len(self.draws) // count]

    def plausible_values(self, draws: int, seed: int, workers: Workers = None) -> Floats:
        return self.decoding_values(draws)

    @cached_property
    def _parameter_group(self) -> Dataset:
        from bayeslm.results.derived.idata import parameter_group

        return parameter_group(self.structure.parameters, self.by_dropout, self.chain_values)

    @cached_property
    def _subject_loglik(self) -> Dataset:
        from bayeslm.results.derived.idata import subject_loglik

        check_limit(
            "array cells",
            len(self.draws) * self.n_subjects,
            "The table of log-likelihoods by subject",
            "Sample fewer draws.",
        )
        return subject_loglik(self.structure, self.chain_values)

    @property
    def _loglik_is_small(self) -> bool:
        return len(self.draws) * self.n_subjects <= EAGER_CELLS

    def groups(self, log_likelihood: bool, predictive: bool) -> dict[str, Dataset]:
        from bayeslm.results.derived import idata

        structure, sample = self.structure, self.sample
        groups = {
            "posterior": self._parameter_group.copy(),
            "sample_stats": idata.statistics_group(sample.statistics),
            "observed_data": idata.observed_group(structure),
            "constant_data": idata.constant_group(structure),
        }
        if np.isfinite(sample.log_prior).all():
            groups["log_prior"] = idata.statistics_group({"parameters": sample.log_prior})
        if log_likelihood:
            groups["log_likelihood"] = self._subject_loglik.copy()
        if predictive:
            rng = stream(self.seed, 15)
            groups["posterior_predictive"] = idata.predictive_group(
                structure, self.chain_values, rng
            )
        if log_likelihood and predictive:
            groups["log_likelihood"] = idata.for_loo_pit(structure, groups["log_likelihood"])
        return idata.with_attributes(groups, self.provenance)

    def groups_within(self, cells: int) -> dict[str, Dataset]:
        responses = self.n_obs * len(self.structure.outcomes)
        return self.groups(*(len(self.draws) * n <= cells for n in (self.n_subjects, responses)))

    def to_idata(
        self, log_likelihood: bool = True, posterior_predictive: bool | None = None
    ) -> InferenceData:
        """A new ArviZ container. By default it has predictive draws if they are not too many."""
        if posterior_predictive is None:
            posterior_predictive = (
                len(self.draws) * self.n_obs * len(self.structure.outcomes) <= EAGER_CELLS
            )
        return compat.inference_data(self.groups(log_likelihood, posterior_predictive))

    @cached_property
    def idata(self) -> InferenceData:
        """What ArviZ takes. For a very large panel, ``to_idata`` adds the groups that this leaves out."""
        return compat.inference_data(self.groups_within(EAGER_CELLS))

    def __getstate__(self) -> Options:
        """Without ArviZ's objects, which are large and can be made again."""
        caches = ("idata", "_loo", "_subject_loglik", "_parameter_group")
        return {name: value for name, value in vars(self).items() if name not in caches}

    @cached_property
    def _loo(self) -> Any:
        az = compat.arviz()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Its warning about k is among ours, in plainer words.
            # Averaged over quantities, with none that is constant.
            efficiency = float(self.diagnostics["ess_bulk"].mean()) / len(self.draws)
            idata = self.to_idata(posterior_predictive=False)
            try:
                return az.loo(idata, pointwise=True, reff=efficiency)
            except ValueError as error:  # Too few draws, or a chain that never moved.
                raise InputError(
                    f"LOO and Pareto k cannot be computed from these draws ({error}). Try more "
                    "draws and tune."
                ) from None

    def loo(self) -> Any:
        """ArviZ's leave-one-subject-out cross-validation."""
        if self.structure.spec.weights is not None:
            raise InputError(
                "loo is not supported with weights: it would leave out all copies of a subject."
            )
        return self._loo

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and bulk and tail effective sample sizes, for parameters and chain probabilities."""
        parameters = self.structure.parameters
        parts = [parameters.reported(self.chain_values)[..., parameters.free]]
        parts[0][..., list(parameters.fixed)] = 0.0  # Rounding would make them seem to vary.
        names = list(parameters.labels)
        for name in self.by_dropout.coords:
            draws = self._parameter_group[name].to_numpy()
            parts.append(draws.reshape(*draws.shape[:2], -1))
            names += [
                f"{name}[S={key[0]}, {'->'.join(map(str, key[1:]))}]"
                for key in self.by_dropout.index(name)
            ]
        return convergence.diagnose(np.concatenate(parts, axis=-1), names)

    @property
    def max_rhat(self) -> float:
        return float(self.diagnostics["r_hat"].max())

    @property
    def min_ess(self) -> float:
        """The smallest bulk effective sample size."""
        return float(self.diagnostics["ess_bulk"].min())

    @property
    def divergences(self) -> int:
        return int(np.sum(self.sample.statistics.get("diverging", 0)))

    @property
    def converged(self) -> bool:  # type: ignore[override]
        return self.max_rhat <= convergence.MAX_RHAT and self.divergences == 0

    @property
    def modes(self) -> pd.DataFrame:
        """The modes that the chains started from: their approximate mass, and share of the draws."""
        return coefficient_table(self.structure, self.sample.modes_theta, dict(self.sample.modes))

    @cached_property
    def warnings(self) -> list[str]:  # type: ignore[override]
        structure, parameters = self.structure, self.structure.parameters
        found = [
            *structure.warnings,
            *self.sample.doubts,
            *convergence.mode_warnings(
                self.modes, self._estimates["se"], self.max_rhat <= convergence.MAX_RHAT
            ),
        ]
        found += convergence.sampler_warnings(
            self.diagnostics,
            self.sample.statistics,
            self.provenance.settings.get("target_accept", 0.8),
        )
        likelihood, some = FusedLikelihood(structure.problem), self.decoding_values(50)
        found += empty_states(
            parameters, np.mean([state_shares(likelihood, values) for values in some], axis=0)
        )
        found += quadrature_doubts(structure.distinct, some[::10])
        if any(collapsed(parameters, values) for values in some):
            found.append(
                "A state collapsed onto tied values: its spread is next to 0. Try "
                "dispersion='shared', fewer states, or a prior that keeps it away from 0."
            )
        if not ascending(parameters, self.values[None])[1][0] and not self.sample.doubts:
            found.append(
                "The states are not in ascending order of intercept, which is how forbidden and "
                "absorbing number them. Check that they name the states you mean."
            )
        if self._loglik_is_small and structure.spec.weights is None and self.n_subjects > 1:
            try:
                k, subjects = self._loo.pareto_k.to_numpy(), structure.panel.subjects
                found += convergence.pareto_warnings(k, subjects, len(self.draws))
            except InputError as error:
                found.append(str(error))
        return found

    def _method_line(self) -> str:
        chains, draws = self.sample.theta.shape[:2]
        return (
            f"NUTS: {counted(chains, 'chain')} of {draws:,} draws; R-hat <= {self.max_rhat:.3f}; "
            f"bulk ESS >= {self.min_ess:.0f}; {counted(self.divergences, 'divergence')}; seed "
            f"{self.seed}"
        )

    def fit_lines(self) -> list[str]:
        return super().fit_lines() + [self.sample.labelling] * bool(self.sample.labelling)

    def _parameter_table(self, rows: pd.DataFrame) -> pd.DataFrame:
        table = super()._parameter_table(rows).rename(columns={"estimate": "mean", "se": "sd"})
        own = self.diagnostics.loc[rows.index]
        return table.assign(
            r_hat=own["r_hat"].to_numpy(),
            ess=own["ess_bulk"].fillna(0).to_numpy().round().astype(int),
        )

    def search_tables(self) -> list[Table]:
        modes = self.modes
        return [Table("Posterior modes", modes.iloc[:, : 4 + min(len(self.coef), 5)], 3)] * (
            len(modes) > 1
        )

    def to_dict(self) -> Json:
        figures = {"max_rhat": self.max_rhat, "min_ess": self.min_ess}
        finite = {name: value if np.isfinite(value) else None for name, value in figures.items()}
        return super().to_dict() | finite | {"divergences": self.divergences}

    def stored_groups(self) -> dict[str, Dataset]:
        return self.groups_within(SAVED_CELLS)

    def stored(self) -> tuple[Json, dict[str, Array]]:
        sample = self.sample
        plain = {
            "kind": "posterior",
            "warnings": self.warnings,
            "modes": sample.modes,
            "labelling": sample.labelling,
            "diagnosed": self.diagnostics.index.tolist(),
        }
        arrays = {
            "theta": sample.theta,
            "log_prior": sample.log_prior,
            "modes_theta": sample.modes_theta,
        }
        arrays["diagnostics"] = self.diagnostics.to_numpy()
        return plain, arrays | {f"stat_{name}": array for name, array in sample.statistics.items()}

    @classmethod
    def restore(
        cls,
        structure: Structure,
        provenance: Provenance,
        plain: Json,
        arrays: dict[str, Array],
    ) -> "Posterior":
        statistics = {
            name.removeprefix("stat_"): array
            for name, array in arrays.items()
            if name.startswith("stat_")
        }
        sample = Sample(
            arrays["theta"],
            arrays["log_prior"],
            statistics,
            arrays["modes_theta"],
            plain["modes"],
            plain["labelling"],
        )
        posterior = cls(structure, provenance, sample)
        # As they were when it was saved, whichever ArviZ is installed now.
        index = pd.Index(plain["diagnosed"], name="parameter")
        posterior.diagnostics = pd.DataFrame(
            arrays["diagnostics"], index, ["r_hat", "ess_bulk", "ess_tail"]
        )
        posterior.warnings = plain["warnings"]
        return posterior
