"""A result's parameters, and how well they fit."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from bayeslm.assembly.structure import Structure
from bayeslm.errors import check_level
from bayeslm.help_text import HidesInternals, documented
from bayeslm.likelihood.fused.engine import FusedLikelihood
from bayeslm.results.derived import decoding
from bayeslm.results.derived.criteria import classification_index, information_criteria
from bayeslm.results.intervals import Interval, Quantity
from bayeslm.results.provenance import Provenance
from bayeslm.running.parallel import Workers
from bayeslm.type_names.aliases import Frame, Scale
from bayeslm.type_names.arrays import Floats


@documented()
class EstimateMethods(HidesInternals):
    """The estimates, and the ways of carrying their uncertainty that the other methods use."""

    _internal: ClassVar[tuple[str, ...]] = (
        "decoding_values",
        "interval",
        "one_point",
        "plausible_values",
        "provenance",
        "reported",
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
        """Any function of the parameters, with its interval.

        ``scale`` names where a normal interval is symmetric. A posterior evaluates a ``costly``
        function on a thinned set of draws.
        """

    @abstractmethod
    def plausible_values(self, draws: int, seed: int, workers: Workers = None) -> Floats:
        """Draws that carry the uncertainty about the parameters."""

    @abstractmethod
    def decoding_values(self, draws: int | None = None) -> Floats:
        """What decoders average over: the estimate, or posterior draws."""

    @abstractmethod
    def _covariance(self) -> Floats:
        """The covariance of the reported parameters."""

    @property
    def method(self) -> str:
        """How the model was estimated: ``"ml"``, ``"map"``, ``"em"`` or ``"nuts"``."""
        return self.provenance.method

    @property
    def seed(self) -> int:
        """The seed that repeats this result."""
        return self.provenance.seed

    @property
    def n_params(self) -> int:
        """The number of estimated parameters. Fixed ones do not count, and equal ones count once."""
        return self.structure.n_estimated

    @property
    def n_subjects(self) -> int:
        """The number of subjects, without their weights."""
        return len(self.structure.panel.subjects)

    @property
    def n_obs(self) -> int:
        """The number of visits with a response."""
        return self.structure.n_obs

    @property
    def values(self) -> Floats:
        """``theta`` as the likelihood takes it."""
        return self.structure.parameters.values(self.theta)

    @property
    def reported(self) -> pd.Series:
        """``theta`` on the reported scale, by name."""
        parameters = self.structure.parameters
        return pd.Series(parameters.reported(self.values)[parameters.free], index=parameters.labels)

    @property
    def one_point(self) -> Floats:
        """The ``values`` that stand for the result where one point must: for a fit, the estimate."""
        return self.values

    @cached_property
    def _loglik_and_index(self) -> tuple[float, float]:
        likelihood = FusedLikelihood(self.structure.problem)
        visited = decoding.in_study(self.structure.panel, self.structure.problem)
        loglik = likelihood(self.one_point)[0]
        return loglik, classification_index(likelihood, self.decoding_values(), visited)

    @property
    def loglik(self) -> float:
        """The log-likelihood at the estimate. A posterior mean between modes gives way to the best point."""
        return self._loglik_and_index[0]

    @property
    def H(self) -> float:
        """The paper's index of how sharply the states are classified, from 0 to 1."""
        return self._loglik_and_index[1]

    @property
    def criteria(self) -> dict[str, float]:
        """AIC, AIC3, AICc, AICu and BIC, by name. Their n is the subjects in the likelihood."""
        counted = self.structure.weights[self.structure.contributes]
        return information_criteria(self.loglik, self.n_params, float(counted.sum()))

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """Every parameter, with its standard error and interval.

        Parameters
        ----------
        {level}

        Returns
        -------
        DataFrame
            Indexed by the parameters' names, with the columns ``block``, ``estimate``, ``se``,
            ``lower`` and ``upper``. A posterior gives means, sds and quantiles.

        Examples
        --------
        {example fit}
        >>> fit.estimates().columns.tolist()
        ['block', 'estimate', 'se', 'lower', 'upper']
        """
        check_level(level)
        parameters = self.structure.parameters
        blocks = parameters.block_of[parameters.free]
        scales = [parameters.blocks[name].link for name in blocks]
        found = self._reported_interval(level, scales)
        labels = pd.Index(parameters.labels, name="parameter")
        return pd.DataFrame({"block": blocks, **found._asdict()}, index=labels)

    def _reported_interval(self, level: float, scale: Scale) -> Interval:
        parameters = self.structure.parameters
        return self.interval(
            lambda values: parameters.reported(values)[parameters.free], level, scale
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``estimates``.

        Returns
        -------
        DataFrame
            A row and a column for each parameter. One that has no standard error has NaN.

        Examples
        --------
        {example fit}
        >>> variance = fit.cov_params().loc["base", "base"]
        """
        labels = pd.Index(self.structure.parameters.labels, name="parameter")
        return pd.DataFrame(self._covariance(), labels, labels)

    def score(self, data: Frame) -> pd.Series:
        """The log-likelihood of each subject in ``data``, under the fitted centres, knots and levels.

        A posterior averages the likelihood over its draws. Weights play no part.

        Parameters
        ----------
        {data}

        Returns
        -------
        Series
            Indexed by subject.

        Examples
        --------
        {example fit}
        >>> fit.score(data[data["id"] <= 3]).index.tolist()
        [1, 2, 3]
        """
        panel = self.structure.prepared.other_subjects(data)
        likelihood = FusedLikelihood(self.structure.placed(self.structure.problem_on(panel)))
        draws = self.decoding_values()
        total = np.array(-np.inf)
        for values in draws:
            total = np.logaddexp(total, likelihood.subject_loglik(values))
        subjects = panel.subjects.rename(panel.subject)
        return pd.Series(total - np.log(len(draws)), subjects, name="loglik")

    @cached_property
    def _estimates(self) -> pd.DataFrame:
        return self.estimates()

    def _of_kind(self, kind: str) -> pd.DataFrame:
        """The rows of ``estimates`` whose blocks are of that kind."""
        blocks = self.structure.parameters.blocks.values()
        names = [block.name for block in blocks if block.kind == kind]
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
        columns: dict[str, Floats] = {}
        for block in parameters.blocks.values():
            if block.kind == "state_coef":
                _, terms = block.coords.values()
                columns.update(zip(terms, reported[block.positions].T, strict=True))
        return pd.DataFrame(columns, index=pd.Index(parameters.states, name="state"))
