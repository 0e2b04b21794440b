"""A sample from the posterior."""

import json
import warnings
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.assembly.ordering import ascending
from bayeslm.assembly.structure import Structure
from bayeslm.errors import Caution, InputError, codes_of, counted, warn_all
from bayeslm.forecast.first_states import first_state_warnings
from bayeslm.help_text import documented
from bayeslm.inference.maximum.accuracy import quadrature_doubts
from bayeslm.inference.maximum.doubts import empty_states
from bayeslm.inference.maximum.optima import collapsed, state_shares
from bayeslm.inference.sampling.sample import Sample, keeping_the_draws
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.limits import check_limit
from bayeslm.results.base import Result
from bayeslm.results.derived import convergence
from bayeslm.results.derived.own_variables import own_columns, restored_variables, stored_variables
from bayeslm.results.fit import coefficient_table
from bayeslm.results.intervals import Interval, Quantity
from bayeslm.results.presentation.summary import Table
from bayeslm.results.provenance import Provenance
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import Dataset, InferenceData, Json, Options, Scale
from bayeslm.type_names.arrays import Array, Floats

DECODING_DRAWS = 1000
# Draws times subjects, or times responses. Beyond this, a group of ``idata`` is computed only on request.
EAGER_CELLS = 50_000_000
SAVED_CELLS = 10_000_000  # the same for a saved file
_MOST_OWN_ROWS = 40  # in the summary


def _from_draws(draws: Floats, level: float) -> Interval:
    """The mean, the sd and the equal-tailed interval of each column."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return Interval(draws.mean(axis=0), draws.std(axis=0, ddof=1), lower, upper)


@documented()
class Posterior(Result):
    """What ``LatentMarkov.sample`` returns.

    Estimates are posterior means, with equal-tailed intervals. It has the tables of a ``Fit`` too.

    Attributes
    ----------
    theta : numpy.ndarray
        The posterior mean, as ``log_likelihood_function`` takes it.
    idata : InferenceData or DataTree
        The draws, for ArviZ.
    diagnostics, modes : pandas.DataFrame
        How well the chains mixed, and the modes that they mix.
    """

    _internal = ("chain_values", "draws", "groups", "groups_within", "sample")

    def __init__(self, structure: Structure, provenance: Provenance, sample: Sample) -> None:
        self.structure = structure
        self.provenance = provenance
        self.sample = sample
        self._failures: list[str] = []  # warnings of what failed after the sampling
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

    def _reported_draws(self) -> Floats:
        parameters = self.structure.parameters
        return parameters.reported(self.draws)[:, parameters.free]

    def _reported_interval(self, level: float, scale: Scale) -> Interval:
        return _from_draws(self._reported_draws(), level)

    def _covariance(self) -> Floats:
        return np.atleast_2d(np.cov(self._reported_draws().T))

    def decoding_values(self, draws: int | None = None) -> Floats:
        count = draws or min(len(self.draws), DECODING_DRAWS)
        return self.draws[np.arange(count) * len(self.draws) // count]

    def plausible_values(self, draws: int, seed: int, workers: Workers = None) -> Floats:
        return self.decoding_values(draws)

    @cached_property
    def _point_off_the_mean(self) -> Floats | None:
        """The best-fitting mode or draw, if the mean lies between modes; otherwise None.

        A mean inside one mode fits better than most draws. One that does not lies between modes,
        even if no search has listed them.
        """
        likelihood = FusedLikelihood(self.structure.distinct)
        draws = self.decoding_values()
        heights = [likelihood(values)[0] for values in draws]
        heavy = convergence.heavy_modes(self.modes)
        has_far_modes = len(heavy) > 1 and heavy["distance"].max() >= convergence.DISTINCT
        if not has_far_modes and likelihood(self.values)[0] >= np.median(heights):
            return None
        modes = self.structure.parameters.values(self.sample.modes_theta)
        heights += [likelihood(values)[0] for values in modes]
        return np.vstack([draws, modes])[np.nanargmax(heights)]

    @property
    def one_point(self) -> Floats:
        return self.values if self._point_off_the_mean is None else self._point_off_the_mean

    def _loglik_words(self) -> str:
        if self._point_off_the_mean is None:
            return "Log-likelihood at the posterior mean"
        return "Log-likelihood at the best mode or draw (the mean lies between modes)"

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
        """ArviZ's groups by name, with or without the two large ones."""
        from bayeslm.results.derived import idata

        structure = self.structure
        sample = self.sample
        groups = {
            "posterior": idata.with_own_variables(self._parameter_group, sample.own_variables),
            "sample_stats": idata.statistics_group(sample.statistics),
            "observed_data": idata.observed_group(structure),
            "constant_data": idata.constant_group(structure),
        }
        if np.isfinite(sample.log_prior).all():
            groups["log_prior"] = idata.statistics_group({"parameters": sample.log_prior})
        if log_likelihood:
            groups["log_likelihood"] = self._subject_loglik.copy()
        if predictive:
            rng = stream(self.seed, Stream.POSTERIOR_PREDICTIVE)
            groups["posterior_predictive"] = idata.predictive_group(
                structure, self.chain_values, rng
            )
        if log_likelihood and predictive:
            groups["log_likelihood"] = idata.for_loo_pit(structure, groups["log_likelihood"])
        return idata.with_attributes(groups, self.provenance)

    @property
    def _n_predictive_cells(self) -> int:
        return len(self.draws) * self.n_obs * len(self.structure.outcomes)

    def groups_within(self, cells: int) -> dict[str, Dataset]:
        """``groups``, without any that would have more numbers than ``cells``."""
        return self.groups(
            log_likelihood=len(self.draws) * self.n_subjects <= cells,
            predictive=self._n_predictive_cells <= cells,
        )

    def to_idata(
        self, log_likelihood: bool = True, posterior_predictive: bool | None = None
    ) -> InferenceData:
        """A new ArviZ container, with the groups that you choose.

        Parameters
        ----------
        log_likelihood : bool, default True
            Whether to add each subject's log-likelihood at each draw, which LOO needs.
        posterior_predictive : bool, optional
            Whether to add new responses for each draw. By default they are added unless that would
            take over 50 million numbers.

        Returns
        -------
        InferenceData or DataTree
            Under ArviZ 0.23 and ArviZ 1 respectively.

        Examples
        --------
        {example posterior}
        >>> idata = posterior.to_idata(posterior_predictive=False)
        >>> idata["posterior"]["coef"].shape
        (2, 200, 2)
        """
        if posterior_predictive is None:
            posterior_predictive = self._n_predictive_cells <= EAGER_CELLS
        return compat.inference_data(self.groups(log_likelihood, posterior_predictive))

    @cached_property
    def idata(self) -> InferenceData:
        """What ArviZ takes. For a very large panel, ``to_idata`` adds the groups that this leaves out."""
        return compat.inference_data(self.groups_within(EAGER_CELLS))

    def __getstate__(self) -> Options:
        """What is pickled: all but ArviZ's objects, which are large and can be made again."""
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
        """ArviZ's cross-validation, leaving out one subject at a time.

        Subjects who add nothing to the likelihood play no part.

        Returns
        -------
        ELPDData
            ArviZ's own object, with the expected log predictive density, its standard error, the
            effective number of parameters, and each subject's term and Pareto k.

        Examples
        --------
        {example posterior}
        >>> len(posterior.loo().pareto_k)
        120
        """
        if self.structure.spec.weights is not None:
            raise InputError(
                "loo is not supported with weights: it would leave out all copies of a subject."
            )
        return self._loo

    def _own_columns(self) -> tuple[list[str], Floats]:
        return own_columns(self.sample, self.structure.parameters.labels)

    @property
    def own_variables(self) -> pd.DataFrame:
        """The variables of your own PyMC model: the estimate, sd and 95% interval of each element."""
        names, draws = self._own_columns()
        found = _from_draws(draws.reshape(len(self.draws), len(names)), 0.95)
        return pd.DataFrame(found._asdict(), index=pd.Index(names, name="parameter"))

    def _diagnose(self) -> pd.DataFrame:
        parameters = self.structure.parameters
        reported = parameters.reported(self.chain_values)[..., parameters.free]
        reported[..., list(parameters.fixed)] = 0.0  # Rounding would make them seem to vary.
        columns = [reported]
        names = list(parameters.labels)
        for name in self.by_dropout.coords:
            draws = self._parameter_group[name].to_numpy()
            columns.append(draws.reshape(*draws.shape[:2], -1))
            for dropout_time, *states in self.by_dropout.index(name):
                names.append(f"{name}[S={dropout_time}, {'->'.join(map(str, states))}]")
        own_names, own_draws = self._own_columns()
        return convergence.diagnose(
            np.concatenate([*columns, own_draws], axis=-1), names + own_names
        )

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """``r_hat``, ``ess_bulk`` and ``ess_tail`` of each parameter, probability and own variable."""
        with keeping_the_draws("computing R-hat and the effective sample sizes", self._failures):
            return self._diagnose()
        own_names, _ = self._own_columns()
        return convergence.blank_diagnostics(self.structure.parameters.labels + own_names)

    @property
    def max_rhat(self) -> float:
        """The largest R-hat."""
        return float(self.diagnostics["r_hat"].max())

    @property
    def min_ess(self) -> float:
        """The smallest bulk effective sample size."""
        return float(self.diagnostics["ess_bulk"].min())

    @property
    def divergences(self) -> int:
        """The number of draws whose trajectory diverged."""
        return int(np.sum(self.sample.statistics.get("diverging", 0)))

    @property
    def converged(self) -> bool:  # type: ignore[override]
        """Whether R-hat is at most 1.01 throughout, and nothing diverged."""
        return self.max_rhat <= convergence.MAX_RHAT and self.divergences == 0

    @property
    def modes(self) -> pd.DataFrame:
        """The modes that the chains started from: their approximate mass, and share of the draws."""
        return coefficient_table(self.structure, self.sample.modes_theta, dict(self.sample.modes))

    def _sampling_warnings(self) -> list[str]:
        mixed = self.max_rhat <= convergence.MAX_RHAT
        target_accept = self.provenance.settings.get("target_accept", 0.8)
        return [
            *convergence.mode_warnings(self.modes, self._estimates["se"], mixed),
            *convergence.mixing_warnings(self.diagnostics),
            *convergence.sampler_warnings(self.sample.statistics, target_accept),
        ]

    def _state_warnings(self) -> list[str]:
        structure = self.structure
        parameters = structure.parameters
        likelihood = FusedLikelihood(structure.problem)
        some = self.decoding_values(50)
        shares = np.mean([state_shares(likelihood, values) for values in some], axis=0)
        found = empty_states(parameters, shares)
        found += quadrature_doubts(structure.distinct, some[::10])
        found += first_state_warnings(structure, self.values)
        if any(collapsed(parameters, values) for values in some):
            sentence = (
                "A state collapsed onto tied values: its spread is next to 0. Try "
                "dispersion='shared', fewer states, or a prior that keeps it away from 0."
            )
            found.append(Caution("collapsed_state", sentence))
        _, in_order = ascending(parameters, self.values[None])
        if not in_order[0] and "states_out_of_order" not in codes_of(self.sample.doubts):
            sentence = (
                "The states are not in ascending order of intercept, which is how forbidden and "
                "absorbing number them. Check that they name the states you mean."
            )
            found.append(Caution("states_out_of_order", sentence))
        return found

    def _loo_warnings(self) -> list[str]:
        structure = self.structure
        subjects = structure.panel.subjects[structure.contributes]
        if not self._loglik_is_small or structure.spec.weights or len(subjects) < 2:
            return []
        try:
            k = self._loo.pareto_k.to_numpy()
        except InputError as error:
            return [Caution("loo_unavailable", str(error))]
        return convergence.pareto_warnings(k, subjects, len(self.draws))

    @cached_property
    def warnings(self) -> list[str]:  # type: ignore[override]
        """What needs a look before the result is reported, as sentences that each have a ``code``."""
        found = [*self.structure.warnings, *self.sample.doubts]
        with keeping_the_draws("the check of the chains", found):
            found += self._sampling_warnings()
        with keeping_the_draws("the check of the states", found):
            found += self._state_warnings()
        with keeping_the_draws("the check of Pareto k", found):
            found += self._loo_warnings()
        return found + self._failures

    def _method_line(self) -> str:
        chains, draws = self.sample.theta.shape[:2]
        return (
            f"NUTS: {counted(chains, 'chain')} of {draws:,} draws; R-hat <= {self.max_rhat:.3f}; "
            f"bulk ESS >= {self.min_ess:.0f}; {counted(self.divergences, 'divergence')}; seed "
            f"{self.seed}"
        )

    def fit_lines(self) -> list[str]:
        lines = super().fit_lines()
        if self.sample.labelling:
            lines.append(self.sample.labelling)
        return lines

    def _parameter_table(self, rows: pd.DataFrame) -> pd.DataFrame:
        table = super()._parameter_table(rows).rename(columns={"estimate": "mean", "se": "sd"})
        own = self.diagnostics.loc[rows.index]
        return table.assign(
            r_hat=own["r_hat"].to_numpy(),
            ess=own["ess_bulk"].fillna(0).to_numpy().round().astype(int),
        )

    def estimate_tables(self) -> list[Table]:
        tables = super().estimate_tables()
        own = self.own_variables
        if own.empty:
            return tables
        title = "Your own variables"
        if len(own) > _MOST_OWN_ROWS:
            # Scalars, such as a hierarchical sd, matter most, and must not be crowded out.
            is_element = own.index.str.endswith("]")
            title += f" ({_MOST_OWN_ROWS} of {len(own):,}; own_variables has them all)"
            own = pd.concat([own[~is_element], own[is_element]]).head(_MOST_OWN_ROWS)
        return [*tables, Table(title, self._parameter_table(own.assign(block="")))]

    def search_tables(self) -> list[Table]:
        modes = self.modes
        if len(modes) < 2:
            return []
        n_parameters = min(len(self.coef), 5) or len(self.state_coef)
        n_columns = len(self.sample.modes) + n_parameters
        return [Table("Posterior modes", modes.iloc[:, :n_columns], 3)]

    def to_dict(self) -> Json:
        """The result as plain values: the object that ``--json`` prints.

        Returns
        -------
        dict
            With the keys of a fit's, and ``max_rhat``, ``min_ess`` and ``divergences``. Draws of a
            PyMC model of your own add ``own_variables``.

        Examples
        --------
        {example posterior}
        >>> posterior.to_dict()["method"]
        'nuts'
        """
        content = super().to_dict()
        for name, figure in (("max_rhat", self.max_rhat), ("min_ess", self.min_ess)):
            content[name] = figure if np.isfinite(figure) else None
        content["divergences"] = self.divergences
        if self.sample.own_variables:
            text = self.own_variables.to_json(orient="index", double_precision=15)
            content["own_variables"] = json.loads(text)
        return content

    def stored_groups(self) -> dict[str, Dataset]:
        failures: list[str] = []
        with keeping_the_draws("making the file's copy of them for ArviZ", failures):
            return self.groups_within(SAVED_CELLS)
        warn_all(failures)
        return {}

    def stored(self) -> tuple[Json, dict[str, Array]]:
        sample = self.sample
        own_variables, own_arrays = stored_variables(sample.own_variables)
        plain = {
            "kind": "posterior",
            "warnings": self.warnings,
            "modes": sample.modes,
            "labelling": sample.labelling,
            "diagnosed": self.diagnostics.index.tolist(),
            "own_variables": own_variables,
        }
        arrays = {
            "theta": sample.theta,
            "log_prior": sample.log_prior,
            "modes_theta": sample.modes_theta,
            "diagnostics": self.diagnostics.to_numpy(),
        }
        statistics = {f"stat_{name}": array for name, array in sample.statistics.items()}
        return plain, arrays | statistics | own_arrays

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
            theta=arrays["theta"],
            log_prior=arrays["log_prior"],
            statistics=statistics,
            modes_theta=arrays["modes_theta"],
            modes=plain["modes"],
            labelling=plain["labelling"],
            own_variables=restored_variables(plain.get("own_variables", []), arrays),
        )
        posterior = cls(structure, provenance, sample)
        # As they were when it was saved, whichever ArviZ is installed now.
        index = pd.Index(plain["diagnosed"], name="parameter")
        posterior.diagnostics = pd.DataFrame(
            arrays["diagnostics"], index, ["r_hat", "ess_bulk", "ess_tail"]
        )
        posterior.warnings = plain["warnings"]
        return posterior
