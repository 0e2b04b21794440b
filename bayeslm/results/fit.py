"""A point estimate."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from bayeslm.assembly.replicas import Replicator
from bayeslm.assembly.structure import Structure
from bayeslm.data.names import side_by_side
from bayeslm.errors import InputError, check_choice, check_count, check_level, counted, warn_all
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
from bayeslm.running.seeds import resolve_seed, stream
from bayeslm.type_names.aliases import CustomPriors, Json, Label, Scale, Seed
from bayeslm.type_names.arrays import Array, Floats

_METHODS = {
    "ml": "Maximum likelihood",
    "map": "Posterior mode (MAP)",
    "em": "Maximum likelihood by EM",
}


def normal_interval(estimate: Floats, se: Floats, level: float, scale: Scale) -> Interval:
    reach = special.ndtri((1 + level) / 2) * se * np.array([[-1.0], [1.0]])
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
    return Interval(estimate, se, lower, upper)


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


class Fit(Result):
    """What ``LatentMarkov.fit`` returns."""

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
        custom = self._custom if self.method == "map" and self._custom else {}
        prior = make_prior(self.structure.parameters, custom)
        return Reweighting.near(self.structure, prior, *self._sound_optima)

    def plausible_values(self, draws: int, seed: int, workers: Workers = None) -> Floats:
        if self._priors_are_lost:  # They kept the estimate inside, where its curvature will do.
            theta = self._estimate.information.draw(self.theta, draws, stream(seed, 12))
            return self.structure.parameters.values(theta)
        return self.reweighting.draws(draws, seed, workers)

    def decoding_values(self, draws: int | None = None) -> Floats:
        return np.broadcast_to(self.values, (draws or 1, self.structure.parameters.layout.size))

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct local maxima, best first, with how many starts reached each."""
        columns = dict(self._estimate.optima)
        objective = columns.pop("objective")
        if self.method == "map":
            columns = {"log_posterior": objective} | columns
        return coefficient_table(self.structure, self._estimate.optima_theta, columns)

    def profile(self, name: str, level: float = 0.95) -> pd.Series:
        """A parameter's profile-likelihood interval. An end is infinite if the data set no limit."""
        check_level(level)
        parameters, settings = self.structure.parameters, self.provenance.settings
        index = parameters.held_at(name, 1.0)[0]
        if self.method == "map" or settings.get("se") == "robust" or index in parameters.fixed:
            raise InputError(
                "profile needs a parameter that was estimated by maximum likelihood, without "
                "priors, sampling weights or se='robust'."
            )
        se = self._estimate.information.standard_errors(lambda theta: theta[[index]], self.theta)[0]
        ends, gain = profile_interval(self.structure, index, self._sound_optima[0], se, level)
        if gain > 0.01:
            warn_all(
                [f"The profile found a log-likelihood {gain:.2f} higher. Fit with more starts."]
            )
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
        """All parameters of one row of ``optima``, as ``start`` and ``simulate`` take them."""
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
        """Refit data simulated from the estimate, from the estimate and from ``starts`` random points."""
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
        parameters, seed = self.structure.parameters, resolve_seed(seed)
        settings = Settings(
            self.method,
            starts,
            seed,
            self.provenance.settings["finish"],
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
        workers = 1 if workers is None and not prior.is_cheap_to_copy else workers
        outcomes = run_all(refit, range(replicates), workers, "Bootstrap" if progress else None)
        reported = parameters.reported(np.array([values for values, _ in outcomes]))[
            :, parameters.free
        ]
        draws = pd.DataFrame(reported, columns=parameters.labels).rename_axis("replicate")
        failures = {number: reason for number, (_, reason) in enumerate(outcomes) if reason}
        result = Bootstrap(self._estimates, draws, failures, seed)
        warn_all(result.warnings)
        return result

    def _method_line(self) -> str:
        starts = self._estimate.optima["starts"]
        search = (
            f"best of {sum(starts)} runs, reached by {starts[0]}"
            if sum(starts) > 1
            else counted(1, "run")
        )
        return (
            f"{_METHODS[self.method]}: {search}; {'' if self.converged else 'NOT '}converged; "
            f"{'sandwich errors by subject; ' * (self._estimate.information.scores is not None)}"
            f"seed {self.seed}"
        )

    def search_tables(self) -> list[Table]:
        optima = self.optima
        if len(optima) == 1:
            return []
        shown = (
            optima.head(5)
            .drop(columns="note")
            .iloc[:, : 2 + (self.method == "map") + min(len(self.coef), 5)]
        )
        return [Table(f"Local maxima (best {len(shown)} of {len(optima)})", shown, 3)]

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
        return {
            "kind": "fit",
            "converged": self.converged,
            "warnings": self.warnings,
            "optima": estimate.optima,
            "trace": list(estimate.trace),
        }, arrays

    @classmethod
    def restore(
        cls,
        structure: Structure,
        provenance: Provenance,
        plain: Json,
        arrays: dict[str, Array],
    ) -> "Fit":
        information = Information(
            arrays["information"], arrays["information_basis"], arrays.get("information_scores")
        )
        estimate = Estimate(
            arrays["theta"],
            information,
            plain["converged"],
            plain["warnings"],
            arrays["optima_theta"],
            plain["optima"],
            plain.get("trace", ()),
        )
        return cls(structure, provenance, estimate)
