"""What a point estimate and a posterior have in common, and how either is shown and saved."""

import json
import math
import os
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import pandas as pd

from bayeslm.assembly.by_dropout import ChainByDropout
from bayeslm.errors import check_kind, codes_of
from bayeslm.help_text import documented
from bayeslm.results.derived.profiles import StateProfiles
from bayeslm.results.derived.ratios import start_odds_table
from bayeslm.results.methods.chain import ChainMethods
from bayeslm.results.methods.subjects import SubjectMethods
from bayeslm.results.presentation.describe import model_lines, model_title
from bayeslm.results.presentation.summary import Summary, Table, number
from bayeslm.results.storage.netcdf import write_result
from bayeslm.type_names.aliases import Dataset, Json
from bayeslm.type_names.arrays import Array

_ESTIMATE_TITLES = {
    "coef": "Coefficients",
    "state_coef": "State coefficients",
    "class_coef": "Class shifts (the last class is the reference)",
    "loading": "What one sd of each random effect adds",
    "extra": "Other parameters of the response",
    "correlation": "Correlations of the random effects",
}
_MOVE_TITLES = {
    "intensities": "Intensities for one unit of time, at mean covariates",
    "mean_stays": "Mean stays",
    "hazard_ratios": "Hazard ratios",
    "odds_ratios": "Odds ratios of each move against staying",
}
_COLUMN_PREFIXES = {"initial": "state ", "transition": "to ", "membership": "class "}


def _plain(figures: Mapping[str, float]) -> dict[str, float | None]:
    """Numbers as JSON takes them."""
    return {
        str(name): float(value) if math.isfinite(value) else None for name, value in figures.items()
    }


@documented()
class Result(ChainMethods, SubjectMethods):
    """A fitted model: a ``Fit`` or a ``Posterior``."""

    _internal: ClassVar[tuple[str, ...]] = (
        "chain_tables",
        "estimate_tables",
        "fit_lines",
        "response_tables",
        "restore",
        "reweighting",
        "search_tables",
        "stored",
        "stored_groups",
    )

    @abstractmethod
    def stored(self) -> tuple[Json, dict[str, Array]]:
        """What a file holds besides the model and its data: plain values, and arrays."""

    @abstractmethod
    def _method_line(self) -> str:
        """How the model was estimated, in one line of the summary."""

    def stored_groups(self) -> dict[str, Dataset]:
        """What a file holds for ArviZ."""
        return {}

    def search_tables(self) -> list[Table]:
        """The tables about the maxima or the modes."""
        return []

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which includes the columns of the data that the model uses.

        Parameters
        ----------
        path : str or Path
            The file to write. ``load`` opens it again.

        Examples
        --------
        {example fit}
        >>> fit.save("fit.nc")
        >>> blm.load("fit.nc").n_params == fit.n_params
        True
        """
        write_result(path, self.structure, self.provenance, *self.stored(), self.stored_groups())

    def _parameter_table(self, rows: pd.DataFrame) -> pd.DataFrame:
        table = rows.drop(columns="block").rename(columns={"lower": "2.5%", "upper": "97.5%"})
        return table.reset_index()

    def estimate_tables(self) -> list[Table]:
        """The parameters of the responses and of the hazard, a table for each kind."""
        groups = {title: self._of_kind(kind) for kind, title in _ESTIMATE_TITLES.items()}
        return [
            Table(title, self._parameter_table(rows)) for title, rows in groups.items() if len(rows)
        ]

    def response_tables(self) -> list[Table]:
        """What each state means, unless that goes without saying."""
        spec = self.structure.spec
        only_names_states = spec.observes_states and len(self.structure.outcomes) == 1
        if spec.states == 1 or (only_names_states and not spec.misclassified):
            return []
        profiles = StateProfiles(self.structure)
        means = np.mean([profiles(values) for values in self.decoding_values()], axis=0)
        title = "Records by true state" if only_names_states else "Responses by state"
        return [Table(f"{title}, at mean covariates", profiles.wide(means), 3)]

    def _probability_table(self, role: str) -> Table:
        """One part of the chain: by S if it depends on S, or else over all subjects."""
        covariates = getattr(self.structure.chain, role).covariates
        title = f"{role.capitalize()} probabilities"
        chain = (
            self.by_dropout if "S" in covariates else ChainByDropout(self.structure, pooled=True)
        )
        wide = chain.wide(f"{role}_probs", self.decoding_values())
        wide = wide.add_prefix(_COLUMN_PREFIXES[role]).reset_index()
        if "S" in covariates:
            title += " by dropout time S"
        else:
            wide = wide.drop(columns="S")
        if set(covariates) - {"S"}:
            title += ", averaged over the covariates"
        return Table(title, wide.rename(columns={"from_state": "from"}), 3)

    def _start_odds_tables(self) -> list[Table]:
        parameters = self.structure.parameters
        last_first_state = np.flatnonzero(parameters.chain.first_states)[-1] + 1
        titles = {
            "membership": f"Odds ratios of each class against class {parameters.classes[-1]}",
            "initial": f"Odds ratios of each first state against state {last_first_state}",
        }
        return [
            Table(title, start_odds_table(parameters, self.interval, 0.95, role).reset_index())
            for role, title in titles.items()
            if getattr(parameters.chain, role).covariates
        ]

    def _move_frames(self) -> dict[str, pd.DataFrame]:
        """The tables about the moves, by the name of the method that gives each."""
        if self.structure.spec.continuous:
            return {
                "intensities": self.intensities(),
                "mean_stays": self.mean_stays(),
                "hazard_ratios": self.hazard_ratios().reset_index(),
            }
        if self.structure.chain.transition.covariates:
            return {"odds_ratios": self.odds_ratios().reset_index()}
        return {}

    def chain_tables(self) -> list[Table]:
        """The chain's probabilities or intensities, and the effects of its covariates."""
        roles = [name.removesuffix("_probs") for name in self.by_dropout.coords]
        tables = [self._probability_table(role) for role in roles] + self._start_odds_tables()
        tables += [Table(_MOVE_TITLES[name], frame) for name, frame in self._move_frames().items()]
        return [table for table in tables if len(table.frame)]

    def _loglik_words(self) -> str:
        return "Log-likelihood at the posterior mean" if self.method == "nuts" else "Log-likelihood"

    def fit_lines(self) -> list[str]:
        """The method, the log-likelihood and the criteria."""
        fit = f"{self._loglik_words()} {self.loglik:.4f}; {self.n_params} parameters"
        if not math.isnan(self.H):
            fit += f"; H = {self.H:.3f}"
        criteria = "  ".join(f"{name} {number(value, 2)}" for name, value in self.criteria.items())
        if self.structure.spec.sampling_weights:
            criteria += "  (only a guide, with sampling weights)"
        return [self._method_line(), fit, criteria]

    def summary(self) -> Summary:
        """The model, its estimates, the chain and any warnings.

        Returns
        -------
        Summary
            Print it, or leave it as the last line of a notebook cell.

        Examples
        --------
        {example fit}
        >>> print(fit.summary().title)
        Latent Markov model with 2 states
        """
        return Summary(
            title=model_title(self.structure),
            lines=model_lines(self.structure) + self.fit_lines(),
            tables=[
                *self.estimate_tables(),
                *self.response_tables(),
                *self.chain_tables(),
                *self.search_tables(),
            ],
            warnings=self.warnings,
        )

    def to_dict(self) -> Json:
        """The result as plain values: the object that ``--json`` prints.

        Returns
        -------
        dict
            With ``loglik``, ``n_params``, ``n_subjects``, ``n_obs``, ``coef``, ``se``, ``criteria``,
            ``H``, ``converged``, ``warnings``, ``warning_codes``, ``method``, ``seed``, ``notes`` and
            ``estimates``. Continuous time adds ``intensities``, ``mean_stays`` and
            ``hazard_ratios``, and covariates of the moves on a grid add ``odds_ratios``.

        Examples
        --------
        {example fit}
        >>> fit.to_dict()["n_subjects"]
        120
        """
        moves = {
            name: json.loads(frame.to_json(orient="records", double_precision=15))
            for name, frame in self._move_frames().items()
        }
        estimates = self._estimates.drop(columns="block")
        return moves | {
            **_plain({"loglik": self.loglik}),
            "n_params": self.n_params,
            "n_subjects": self.n_subjects,
            "n_obs": self.n_obs,
            "coef": _plain(self.coef),
            "se": _plain(self.se),
            "criteria": _plain(self.criteria),
            **_plain({"H": self.H}),
            "converged": self.converged,
            "warnings": list(self.warnings),
            "warning_codes": codes_of(self.warnings),
            "method": self.method,
            "seed": self.seed,
            "notes": list(self.structure.notes),
            "estimates": {name: _plain(row) for name, row in estimates.iterrows()},
        }

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __repr__(self) -> str:
        title = model_title(self.structure)
        return f"<{type(self).__name__}: {title}, method {self.method}; see .summary()>"


def check_result(result: object) -> None:
    check_kind("result", result, Result, "what fit(), sample() or load() returns")
