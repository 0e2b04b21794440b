"""A point estimate."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.assembly.structure import Structure
from bayeslm.data.names import side_by_side
from bayeslm.errors import (
    Caution,
    InputError,
    check_choice,
    check_count,
    check_level,
    warn_all,
)
from bayeslm.forecast.replicas import Replicator
from bayeslm.help_text import documented
from bayeslm.inference.log_density import make_prior
from bayeslm.inference.maximum.bootstrap import Refit
from bayeslm.inference.maximum.em import LONG_TOLERANCE
from bayeslm.inference.maximum.estimation import Estimate, prior_for
from bayeslm.inference.maximum.information import Information
from bayeslm.inference.maximum.profile import profile_interval
from bayeslm.inference.maximum.reweighting import Reweighting
from bayeslm.inference.maximum.search import Settings
from bayeslm.results.base import Result
from bayeslm.results.bootstrap import Bootstrap
from bayeslm.results.intervals import Interval, Quantity
from bayeslm.results.presentation.summary import Table
from bayeslm.results.provenance import Provenance
from bayeslm.running.parallel import Workers, run_all
from bayeslm.running.seeds import Stream, resolve_seed, stream
from bayeslm.type_names.aliases import CustomPriors, Json, Label, Scale, Seed
from bayeslm.type_names.arrays import Array, Floats

_METHODS = {
    "ml": "Maximum likelihood",
    "map": "Posterior mode (MAP)",
    "em": "Maximum likelihood by EM",
}


def normal_interval(estimate: Floats, se: Floats, level: float, scale: Scale) -> Interval:
    """Wald intervals that are symmetric on each quantity's ``scale``, by the delta method."""
    reach = special.ndtri((1 + level) / 2) * se * np.array([[-1.0], [1.0]])  # down, and up
    with np.errstate(all="ignore"):
        in_logs = estimate * np.exp(reach / estimate)
        in_logits = special.expit(special.logit(estimate) + reach / (estimate * (1 - estimate)))
        in_atanh = np.tanh(np.arctanh(estimate) + reach / (1 - estimate**2))
    scales = np.where(se == 0, "identity", scale)
    lower, upper = np.select(
        [scales == "log", scales == "logit", scales == "atanh"],
        [in_logs, in_logits, in_atanh],
        estimate + reach,
    )
    return Interval(estimate=estimate, se=se, lower=lower, upper=upper)


def coefficient_table(
    structure: Structure, thetas: Floats, first: dict[str, list[Label]]
) -> pd.DataFrame:
    """The columns in ``first``, then the response parameters of each point."""
    parameters = structure.parameters
    reported = parameters.reported(parameters.values(thetas))[:, parameters.free]
    kinds = [parameters.blocks[name].kind for name in parameters.block_of[parameters.free]]
    shown = zip(parameters.labels, kinds, reported.T, strict=True)
    columns = {name: column for name, kind, column in shown if kind != "logit"}
    return pd.DataFrame(side_by_side(first, columns))


@documented()
class Fit(Result):
    """A point estimate with its standard errors, as ``LatentMarkov.fit`` returns it.

    Start with ``summary()``. ``estimates()`` has every parameter, and ``decode()`` the states.

    Attributes
    ----------
    theta : ndarray
        The estimate, as ``log_likelihood_function`` takes it.
    converged : bool
        Whether the search ended at a maximum.
    warnings : list of str
        What needs a look before the fit is reported. Each has a ``code``.
    """

    def __init__(
        self,
        structure: Structure,
        provenance: Provenance,
        estimate: Estimate,
        custom: CustomPriors | None = None,
    ) -> None:
        self.structure = structure
        self.provenance = provenance
        self._estimate = estimate
        self._custom = custom
        self.theta = estimate.theta
        self.converged = estimate.converged
        self.warnings = estimate.warnings

    def interval(
        self,
        quantity: Quantity,
        level: float = 0.95,
        scale: Scale = "identity",
        costly: bool = False,
    ) -> Interval:
        to_values = self.structure.parameters.values
        se = self._estimate.information.standard_errors(
            lambda theta: quantity(to_values(theta)), self.theta
        )
        return normal_interval(quantity(self.values), se, level, scale)

    @property
    def _priors_are_lost(self) -> bool:
        """Whether the fit had custom priors, which the file that it came from could not hold."""
        return self._custom is None and bool(self.provenance.settings.get("custom_priors"))

    @property
    def _sound_optima(self) -> tuple[Floats, Floats]:
        """The ``values`` and heights of the maxima that could have been the estimate."""
        optima = self._estimate.optima
        sound = np.array(optima["note"]) == optima["note"][0]
        values = self.structure.parameters.values(self._estimate.optima_theta[sound])
        return values, np.array(optima["objective"])[sound]

    @cached_property
    def reweighting(self) -> Reweighting:
        """The approximation to the posterior from which imputations draw their parameters."""
        custom = self._custom if self.method == "map" and self._custom else {}
        prior = make_prior(self.structure.parameters, custom)
        return Reweighting.near(self.structure, prior, *self._sound_optima)

    def plausible_values(self, draws: int, seed: int, workers: Workers = None) -> Floats:
        if self._priors_are_lost:  # They kept the estimate inside, where its curvature will do.
            theta = self._estimate.information.draw(
                self.theta, draws, stream(seed, Stream.PARAMETER_DRAWS)
            )
            return self.structure.parameters.values(theta)
        return self.reweighting.draws(draws, seed, workers)

    def decoding_values(self, draws: int | None = None) -> Floats:
        return np.broadcast_to(self.values, (draws or 1, self.structure.parameters.layout.size))

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct local maxima, best first.

        The columns are ``loglik``, the number of ``starts`` that reached each, a ``note`` on why it
        cannot be the estimate, and its response parameters. Under MAP, ``log_posterior`` is first.
        """
        columns = dict(self._estimate.optima)
        objective = columns.pop("objective")
        if self.method == "map":
            columns = {"log_posterior": objective} | columns
        return coefficient_table(self.structure, self._estimate.optima_theta, columns)

    def profile(self, name: str, level: float = 0.95) -> pd.Series:
        """A parameter's profile-likelihood interval, which stays valid near a boundary.

        Parameters
        ----------
        name : str
            The parameter, as ``estimates()`` names it.
        {level}

        Returns
        -------
        Series
            ``estimate``, ``lower`` and ``upper``. An end is infinite if the data set no limit.

        Examples
        --------
        {example fit}
        >>> fit.profile("base").index.tolist()
        ['estimate', 'lower', 'upper']
        """
        check_level(level)
        parameters = self.structure.parameters
        settings = self.provenance.settings
        index = parameters.index_of(name)
        if self.method == "map" or settings.get("se") == "robust" or index in parameters.fixed:
            raise InputError(
                "profile needs a parameter that was estimated by maximum likelihood, without "
                "priors, sampling weights or se='robust'."
            )
        se = self._estimate.information.standard_errors(lambda theta: theta[[index]], self.theta)[0]
        ends, gain = profile_interval(self.structure, index, self._sound_optima[0], se, level)
        if gain > 0.01:
            sentence = (
                f"The profile found a log-likelihood {gain:.2f} higher. Fit with more starts."
            )
            warn_all([Caution("profile_found_higher", sentence)])
        figures = np.array([self.theta[index], *ends])
        figures = parameters.reported_as(index, figures)
        return pd.Series(figures, ["estimate", "lower", "upper"], name=name)

    def _covariance(self) -> Floats:
        parameters = self.structure.parameters
        rows, known = self._estimate.information.spread(
            lambda theta: parameters.reported(parameters.values(theta))[parameters.free], self.theta
        )
        return np.where(np.outer(known, known), rows.T @ rows, np.nan)

    @property
    def trace(self) -> pd.Series:
        """Under EM, the log-likelihood of the reported run at each iteration, before any finish."""
        return pd.Series(self._estimate.trace, dtype=float, name="loglik").rename_axis("iteration")

    def optimum(self, index: int) -> pd.Series:
        """All the parameters of one local maximum.

        Parameters
        ----------
        index : int
            Its row in ``optima``. The best is 0.

        Returns
        -------
        Series
            The reported values by name, as ``start`` and ``simulate`` take them.

        Examples
        --------
        {example fit}
        >>> again = model.fit(start=fit.optimum(0), starts=0)
        """
        parameters = self.structure.parameters
        check_choice("row of optima", index, range(len(self._estimate.optima_theta)))
        values = parameters.values(self._estimate.optima_theta[index])
        return pd.Series(parameters.reported(values)[parameters.free], index=parameters.labels)

    def bootstrap(
        self,
        replicates: int = 200,
        *,
        starts: int = 0,
        seed: Seed = None,
        workers: Workers = None,
        progress: bool = True,
    ) -> Bootstrap:
        """A parametric bootstrap: data are simulated from the estimate, and fitted again.

        Parameters
        ----------
        replicates : int, default 200
            The number of data sets.
        starts : int, default 0
            The number of random starts of each refit, which also starts from the estimate.
        {seed}
        {workers}
        {progress}

        Returns
        -------
        Bootstrap
            It has ``se``, ``estimates()`` and the ``replicates`` themselves.

        Examples
        --------
        {example fit}
        >>> fit.bootstrap(5, seed=1, workers=1).replicates.shape[0]
        5
        """
        check_count("replicates", replicates, least=2)
        check_count("starts", starts, least=0)
        if self.structure.spec.sampling_weights:
            raise InputError(
                "bootstrap is not supported with sampling_weights. The sandwich allows for them."
            )
        if self._priors_are_lost:
            raise InputError(
                "A file does not hold custom priors. Fit the model again to bootstrap it."
            )
        seed = resolve_seed(seed)
        parameters = self.structure.parameters
        settings = Settings(
            method=self.method,
            starts=starts,
            seed=seed,
            finish=self.provenance.settings["finish"],
            workers=1,
            tolerance=self.provenance.settings.get("tolerance", LONG_TOLERANCE),
        )
        prior = prior_for(self.method, parameters, self._custom or {})
        refit = Refit(
            parameters,
            Replicator.of(self.structure).unweighted(),
            prior,
            self.values,
            settings,
            places_nodes=self.structure.node_plan is not None,
        )
        if workers is None and not prior.is_cheap_to_copy:
            workers = 1
        outcomes = run_all(refit, range(replicates), workers, "Bootstrap" if progress else None)

        refitted = np.array([values for values, _ in outcomes])
        reported = parameters.reported(refitted)[:, parameters.free]
        draws = pd.DataFrame(reported, columns=parameters.labels).rename_axis("replicate")
        failures = {number: reason for number, (_, reason) in enumerate(outcomes) if reason}
        result = Bootstrap(self._estimates, replicates=draws, failures=failures, seed=seed)
        warn_all(result.warnings)
        return result

    def _method_line(self) -> str:
        starts = self._estimate.optima["starts"]
        search = "1 run"
        if sum(starts) > 1:
            search = f"best of {sum(starts)} runs, reached by {starts[0]}"
        parts = [search, "converged" if self.converged else "NOT converged"]
        if self._estimate.information.scores is not None:
            parts.append("sandwich errors by subject")
        parts.append(f"seed {self.seed}")
        return f"{_METHODS[self.method]}: {'; '.join(parts)}"

    def search_tables(self) -> list[Table]:
        """The best five maxima with their first five coefficients, if there is more than one."""
        optima = self.optima
        if len(optima) == 1:
            return []
        n_about_search = optima.columns.get_loc("note")
        n_coefficients = min(len(self.coef), 5)
        shown = optima.head(5).drop(columns="note").iloc[:, : n_about_search + n_coefficients]
        return [Table(f"Local maxima (best {len(shown)} of {len(optima)})", shown, digits=3)]

    def stored(self) -> tuple[Json, dict[str, Array]]:
        estimate = self._estimate
        arrays = {
            "theta": estimate.theta,
            "information": estimate.information.matrix,
            "information_basis": estimate.information.basis,
            "optima_theta": estimate.optima_theta,
        }
        if estimate.information.scores is not None:
            arrays["information_scores"] = estimate.information.scores
        plain = {
            "kind": "fit",
            "converged": self.converged,
            "warnings": self.warnings,
            "optima": estimate.optima,
            "trace": list(estimate.trace),
        }
        return plain, arrays

    @classmethod
    def restore(
        cls,
        structure: Structure,
        provenance: Provenance,
        plain: Json,
        arrays: dict[str, Array],
    ) -> "Fit":
        """The fit that ``stored`` took apart."""
        information = Information(
            arrays["information"], arrays["information_basis"], arrays.get("information_scores")
        )
        estimate = Estimate(
            theta=arrays["theta"],
            information=information,
            converged=plain["converged"],
            warnings=plain["warnings"],
            optima_theta=arrays["optima_theta"],
            optima=plain["optima"],
            trace=plain.get("trace", ()),
        )
        return cls(structure, provenance, estimate)
