"""What a point estimate and a posterior have in common."""

import json
import math
import os
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.assembly.by_dropout import ChainByDropout
from bayeslm.assembly.rates import Rates
from bayeslm.assembly.simulated_frame import simulate_frame
from bayeslm.assembly.structure import Structure
from bayeslm.data.panel.validation import check_settable
from bayeslm.errors import check_choice, check_count, check_kind, check_level, codes_of
from bayeslm.help_text import HidesInternals
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.results.derived import decoding
from bayeslm.results.derived.criteria import classification_index, information_criteria
from bayeslm.results.derived.intensities import (
    check_continuous,
    intensity_table,
    matrix_table,
    ratio_table,
    stay_table,
)
from bayeslm.results.derived.profiles import StateProfiles
from bayeslm.results.intervals import Interval, Quantity
from bayeslm.results.presentation.describe import model_lines, model_title
from bayeslm.results.presentation.summary import Summary, Table, number
from bayeslm.results.provenance import Provenance
from bayeslm.results.storage.netcdf import write_result
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import stream
from bayeslm.type_names.aliases import Dataset, Frame, Json, Label, Scale, Seed
from bayeslm.type_names.arrays import Array, Floats


class Result(HidesInternals):
    _internal = (
        "by_dropout",
        "chain_tables",
        "decoding_values",
        "estimate_tables",
        "fit_lines",
        "interval",
        "plausible_values",
        "provenance",
        "reported",
        "response_tables",
        "restore",
        "reweighting",
        "search_tables",
        "stored",
        "stored_groups",
        "structure",
        "values",
    )

    structure: Structure
    provenance: Provenance
    warnings: list[str]
    converged: bool
    theta: Floats
    """The estimate, or the posterior mean, as ``log_likelihood_function`` takes it."""

    @abstractmethod
    def interval(
        self,
        quantity: Quantity,
        level: float = 0.95,
        scale: Scale = "identity",
        costly: bool = False,
    ) -> Interval:
        """Any function of the parameters. ``scale`` names where a normal interval is symmetric.

        A posterior evaluates a ``costly`` one on a thinned set of draws.
        """

    @abstractmethod
    def plausible_values(self, draws: int, seed: int, workers: Workers = None) -> Floats:
        """Draws that carry the uncertainty about the parameters."""

    @abstractmethod
    def decoding_values(self, draws: int | None = None) -> Floats:
        """What decoders average over: the estimate, or posterior draws."""

    @abstractmethod
    def stored(self) -> tuple[Json, dict[str, Array]]:
        """What a file holds besides the model and its data: plain values, and arrays."""

    @abstractmethod
    def _covariance(self) -> Floats: ...

    @abstractmethod
    def _method_line(self) -> str: ...

    def stored_groups(self) -> dict[str, Dataset]:
        """What a file holds for ArviZ."""
        return {}

    def search_tables(self) -> list[Table]:
        return []

    @property
    def method(self) -> str:
        return self.provenance.method

    @property
    def seed(self) -> int:
        return self.provenance.seed

    @property
    def n_params(self) -> int:
        return self.structure.n_estimated

    @property
    def n_subjects(self) -> int:
        return len(self.structure.panel.subjects)

    @property
    def n_obs(self) -> int:
        return self.structure.n_obs

    @property
    def values(self) -> Floats:
        return self.structure.parameters.values(self.theta)

    @property
    def reported(self) -> pd.Series:
        """``theta`` on the reported scale, by name."""
        parameters = self.structure.parameters
        return pd.Series(parameters.reported(self.values)[parameters.free], index=parameters.labels)

    @cached_property
    def _loglik_and_index(self) -> tuple[float, float]:
        likelihood = FusedLikelihood(self.structure.problem)
        visited = decoding.in_study(self.structure.panel, self.structure.problem)
        return likelihood(self.values)[0], classification_index(
            likelihood, self.decoding_values(), visited
        )

    @property
    def loglik(self) -> float:
        """At the estimate, or at the posterior mean."""
        return self._loglik_and_index[0]

    @property
    def H(self) -> float:
        """The paper's index of how sharply the states are classified, from 0 to 1."""
        return self._loglik_and_index[1]

    @property
    def criteria(self) -> dict[str, float]:
        return information_criteria(self.loglik, self.n_params, float(self.structure.weights.sum()))

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """Every parameter: its block, estimate, standard error and interval."""
        check_level(level)
        parameters = self.structure.parameters
        blocks = parameters.block_of[parameters.free]
        scale = [
            "log" if parameters.blocks[name].kind == "extra" else "identity" for name in blocks
        ]
        found = self._reported_interval(level, scale)
        return pd.DataFrame(
            {"block": blocks, **found._asdict()},
            index=pd.Index(parameters.labels, name="parameter"),
        )

    def _reported_interval(self, level: float, scale: Scale) -> Interval:
        parameters = self.structure.parameters
        return self.interval(
            lambda values: parameters.reported(values)[parameters.free], level, scale
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``estimates``. NaN for a parameter that has no standard error."""
        labels = pd.Index(self.structure.parameters.labels, name="parameter")
        return pd.DataFrame(self._covariance(), labels, labels)

    def score(self, data: Frame) -> pd.Series:
        """The log-likelihood of each subject in ``data``, under the fitted centres, knots and levels.

        A posterior averages the likelihood over its draws. Weights play no part.
        """
        panel, draws = self.structure.prepared.other_subjects(data), self.decoding_values()
        likelihood, total = FusedLikelihood(self.structure.problem_on(panel)), np.array(-np.inf)
        for values in draws:
            total = np.logaddexp(total, likelihood.subject_loglik(values))
        return pd.Series(
            total - np.log(len(draws)), panel.subjects.rename(panel.subject), name="loglik"
        )

    @cached_property
    def _estimates(self) -> pd.DataFrame:
        return self.estimates()

    def _of_kind(self, kind: str) -> pd.DataFrame:
        names = [
            block.name for block in self.structure.parameters.blocks.values() if block.kind == kind
        ]
        return self._estimates[self._estimates["block"].isin(names)]

    @property
    def coef(self) -> pd.Series:
        """The coefficients that all states share: the paper's beta."""
        return self._of_kind("coef")["estimate"].rename("coef").rename_axis("term")

    @property
    def se(self) -> pd.Series:
        """Standard errors of ``coef``, or posterior sds. NaN where there is none."""
        return self._of_kind("coef")["se"].rename_axis("term")

    @property
    def state_coef(self) -> pd.DataFrame:
        """The coefficients of each state: the paper's u, with the overall intercept added."""
        parameters = self.structure.parameters
        reported = parameters.reported(self.values)
        columns = {
            term: column
            for block in parameters.blocks.values()
            if block.kind == "state_coef"
            for term, column in zip(
                list(block.coords.values())[1], reported[block.positions].T, strict=True
            )
        }
        return pd.DataFrame(columns, index=pd.Index(parameters.states, name="state"))

    @cached_property
    def by_dropout(self) -> ChainByDropout:
        return ChainByDropout(self.structure)

    def probabilities(
        self,
        which: str = "initial",
        level: float = 0.95,
        *,
        at: Mapping[str, Label] | None = None,
        interval: float | None = None,
    ) -> pd.DataFrame:
        """With intervals: the 'initial', 'transition' or 'membership' probabilities for each S, or
        each state's 'response' probabilities or mean. ``at`` sets covariates.

        In continuous time, transitions are over ``interval``, by default one unit of time.
        """
        if interval is not None or (which == "transition" and self.structure.spec.continuous):
            check_choice("set of probabilities with an interval", which, ["transition"])
            return matrix_table(
                self._rates("interval", level, at),
                self.interval,
                level,
                1.0 if interval is None else interval,
            )
        check_level(level)
        choices = ["response", *(key.removesuffix("_probs") for key in self.by_dropout.coords)]
        check_choice("set of probabilities", which, choices)
        check_settable(at or {}, self.structure.formulas.covariates)
        if which == "response":
            profiles = StateProfiles(self.structure, at)
            return profiles.keys.assign(**self.interval(profiles, level, profiles.scales)._asdict())
        chain, name = (
            ChainByDropout(self.structure, at) if at else self.by_dropout,
            f"{which}_probs",
        )
        found = self.interval(lambda values: chain.probs(name, values).ravel(), level, "logit")
        return pd.DataFrame(found._asdict(), index=chain.index(name)).reset_index()

    def _rates(self, what: str, level: float, at: Mapping[str, Label] | None) -> Rates:
        check_continuous(self.structure, what)
        check_level(level)
        check_settable(at or {}, self.structure.formulas.covariates)
        return Rates(self.structure, at)

    def intensities(
        self, level: float = 0.95, *, at: Mapping[str, Label] | None = None
    ) -> pd.DataFrame:
        """Of each move and exit, for one unit of time, at mean covariates or ``at`` others."""
        return intensity_table(self._rates("intensities", level, at), self.interval, level)

    def mean_stays(
        self, level: float = 0.95, *, at: Mapping[str, Label] | None = None
    ) -> pd.DataFrame:
        """The mean time in each state, until a move or an exit."""
        return stay_table(self._rates("mean_stays", level, at), self.interval, level)

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which one unit of each covariate multiplies each intensity."""
        check_continuous(self.structure, "hazard_ratios")
        check_level(level)
        return ratio_table(self.structure, self.interval, level)

    def _wide_probabilities(self, which: str) -> pd.DataFrame:
        chain, name = self.by_dropout, f"{which}_probs"
        if name not in chain.coords:
            states = self.structure.parameters.states
            return pd.DataFrame(
                np.eye(len(states)), index=pd.Index(states, name="from_state"), columns=states
            )
        mean = np.mean([chain.probs(name, values) for values in self.decoding_values()], axis=0)
        return pd.Series(mean.ravel(), index=chain.index(name)).unstack(sort=False)

    @property
    def initial_probs(self) -> pd.DataFrame:
        """P(first state), a row for each S."""
        return self._wide_probabilities("initial")

    @property
    def transition_probs(self) -> pd.DataFrame:
        """P(next state), a row for each S and current state. The identity if nobody moves."""
        if self.structure.spec.continuous:  # Over one unit of time.
            table = self.probabilities("transition")
            return table.set_index([*table.columns[:-4]])["estimate"].unstack(sort=False)
        return self._wide_probabilities("transition")

    def decode(
        self, method: str = "local", data: "Frame | None" = None, *, times: Sequence[Label] = ()
    ) -> pd.DataFrame:
        """A state for every occasion up to dropout, with the probability of each.

        'local' picks the likeliest state given all of a subject's data, 'filtered' given the data
        so far, and 'viterbi' the likeliest whole path. ``data`` holds other subjects to decode.
        With ``times``, it goes on after dropout: to those later occasions, or to any real times.
        """
        structure = self.structure
        panel = structure.panel if data is None else structure.prepared.other_subjects(data)
        return decoding.decode(structure, panel, self.decoding_values(), self.values, method, times)

    def sample_states(self, draws: int = 100, seed: Seed = None) -> pd.DataFrame:
        """Whole paths, by forward filtering and backward sampling: one for each subject and draw."""
        check_count("draws", draws)
        return decoding.paths_frame(self.structure, self.decoding_values(draws), stream(seed))

    def _shares(self, at_attrition: bool, draws: int, level: float, seed: Seed) -> pd.DataFrame:
        check_count("draws", draws)
        check_level(level)
        rng = stream(self.seed if seed is None else seed, 6)
        return decoding.state_shares(
            self.structure, self.decoding_values(draws), rng, at_attrition, level
        )

    def occupancy(self, draws: int = 500, level: float = 0.95, seed: Seed = None) -> pd.DataFrame:
        """The share of the subjects still in the study who are in each state, by occasion."""
        return self._shares(False, draws, level, seed)

    def state_at_attrition(
        self, draws: int = 500, level: float = 0.95, seed: Seed = None
    ) -> pd.DataFrame:
        """The share of subjects in each state at their last visit, by S."""
        return self._shares(True, draws, level, seed)

    def simulate(self, seed: Seed = None) -> pd.DataFrame:
        """A new data set on the same design, at the estimate or at a posterior draw."""
        rng, draws = stream(seed), self.decoding_values()
        return simulate_frame(self.structure, draws[rng.integers(len(draws))], rng)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which includes the columns of the data that the model uses."""
        write_result(path, self.structure, self.provenance, *self.stored(), self.stored_groups())

    def _parameter_table(self, rows: pd.DataFrame) -> pd.DataFrame:
        return (
            rows.drop(columns="block")
            .rename(columns={"lower": "2.5%", "upper": "97.5%"})
            .reset_index()
        )

    def estimate_tables(self) -> list[Table]:
        titles = {
            "coef": "Coefficients",
            "state_coef": "State coefficients",
            "class_coef": "Class shifts (the last class is the reference)",
            "loading": "What one sd of the random intercept adds",
            "extra": "Other parameters of the response",
        }
        groups = {title: self._of_kind(kind) for kind, title in titles.items()}
        return [
            Table(title, self._parameter_table(rows)) for title, rows in groups.items() if len(rows)
        ]

    def response_tables(self) -> list[Table]:
        if self.structure.spec.states == 1:
            return []
        profiles = StateProfiles(self.structure)
        means = np.mean([profiles(values) for values in self.decoding_values()], axis=0)
        return [Table("Responses by state, at mean covariates", profiles.wide(means), 3)]

    def chain_tables(self) -> list[Table]:
        tables = []
        for name in self.by_dropout.coords:
            which = name.removesuffix("_probs")
            head = {"initial": "state", "transition": "to", "membership": "class"}[which]
            wide = self._wide_probabilities(which).add_prefix(f"{head} ").reset_index()
            if not getattr(self.structure.chain, which).covariates:
                wide = wide[wide["S"] == wide["S"].iloc[0]].drop(columns="S")
            title = f"{which.capitalize()} probabilities" + " by dropout time S" * ("S" in wide)
            tables.append(Table(title, wide.rename(columns={"from_state": "from"}), 3))
        if self.structure.spec.continuous:
            frames = {
                "Intensities for one unit of time, at mean covariates": self.intensities(),
                "Mean stays": self.mean_stays(),
                "Hazard ratios": self.hazard_ratios().reset_index(),
            }
            tables += [Table(title, frame) for title, frame in frames.items() if len(frame)]
        return tables

    def fit_lines(self) -> list[str]:
        criteria = "  ".join(f"{name} {number(value, 2)}" for name, value in self.criteria.items())
        sharpness = "" if math.isnan(self.H) else f"; H = {self.H:.3f}"
        where = " at the posterior mean" * (self.method == "nuts")
        criteria += "  (only a guide, with sampling weights)" * bool(
            self.structure.spec.sampling_weights
        )
        return [
            self._method_line(),
            f"Log-likelihood{where} {self.loglik:.4f}; {self.n_params} parameters{sharpness}",
            criteria,
        ]

    def summary(self) -> Summary:
        """Print it, or leave it as the last line of a notebook cell."""
        tables = [
            *self.estimate_tables(),
            *self.response_tables(),
            *self.chain_tables(),
            *self.search_tables(),
        ]
        return Summary(
            model_title(self.structure),
            model_lines(self.structure) + self.fit_lines(),
            tables,
            self.warnings,
        )

    def to_dict(self) -> Json:
        """The object that ``--json`` prints."""

        def plain(figures: Mapping[str, float]) -> dict[str, float | None]:
            return {
                str(name): float(value) if math.isfinite(value) else None
                for name, value in figures.items()
            }

        rates = {}
        if self.structure.spec.continuous:
            rates = {
                "intensities": self.intensities(),
                "mean_stays": self.mean_stays(),
                "hazard_ratios": self.hazard_ratios().reset_index(),
            }
        return {
            name: json.loads(table.to_json(orient="records", double_precision=15))
            for name, table in rates.items()
        } | {
            **plain({"loglik": self.loglik}),
            "n_params": self.n_params,
            "n_subjects": self.n_subjects,
            "n_obs": self.n_obs,
            "coef": plain(self.coef),
            "se": plain(self.se),
            "criteria": plain(self.criteria),
            **plain({"H": self.H}),
            "converged": self.converged,
            "warnings": list(self.warnings),
            "warning_codes": codes_of(self.warnings),
            "method": self.method,
            "seed": self.seed,
            "notes": list(self.structure.notes),
            "estimates": {
                name: plain(row) for name, row in self._estimates.drop(columns="block").iterrows()
            },
        }

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {model_title(self.structure)}, method {self.method}; see "
            ".summary()>"
        )


def check_result(result: object) -> None:
    check_kind("result", result, Result, "what fit(), sample() or load() returns")
