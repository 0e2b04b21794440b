"""The calibrated estimator: keep the observed responses, fill in the others, analyse, and pool."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.analysis.imputation.after_dropout import Strategy, choose_switch
from bayeslm.analysis.imputation.ancova import ArmEstimates
from bayeslm.analysis.imputation.estimand import Estimand
from bayeslm.analysis.imputation.imputer import Imputer
from bayeslm.analysis.imputation.pooling import pool, t_inference
from bayeslm.analysis.trial.mmrm import MMRM
from bayeslm.errors import InputError, check_choice, check_count, counted, listing
from bayeslm.families import make_family
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.rules import Switch
from bayeslm.forecast.unseen import Bounds, Drawn, Expected, check_bounds
from bayeslm.limits import check_limit
from bayeslm.results.base import Result
from bayeslm.results.fit import Fit
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import stream
from bayeslm.type_names.arrays import Bools, Floats

VARIANCES = ("rubin", "bootstrap", "jackknife")
IMPUTERS = ("latent Markov", "MMRM")
_SEPARATED = 15.0  # a log-odds, or a log mean, that is as good as infinite
_MOST_REDRAWN = 0.05
_DEFAULT_M = {"rubin": 200, "bootstrap": 500}


def _troublesome_occasions(estimand: Estimand, design: Floats) -> str:
    """Those that are nearly empty, or at which the arms and covariates give the response exactly."""
    panel, found = estimand.structure.panel, []
    for label, y in zip(panel.occasions, estimand.observed.T, strict=True):
        seen = ~np.isnan(y)
        residuals = y[seen] - design[seen] @ np.linalg.lstsq(design[seen], y[seen])[0]
        if seen.mean() < 0.1 or np.abs(residuals).max() < 1e-8 * np.nanstd(estimand.observed):
            found.append(f"{label} ({seen.sum()} seen)")
    return f" Try without the rows of {panel.occasion_name} {listing(found)}." * bool(found)


@dataclass(frozen=True, eq=False)
class Estimator:
    """Under Rubin's rules, each of m data sets has drawn responses. Under resampling, each has
    their expectations, and the first is the real sample.
    """

    estimand: Estimand
    variance: str
    m: int
    bounds: tuple[float, float] | None
    seed: int
    workers: Workers

    @classmethod
    def choose(
        cls,
        estimand: Estimand,
        variance: str,
        m: int | None,
        bounds: Bounds | None,
        seed: int,
        workers: Workers,
    ) -> "Estimator":
        check_choice("variance", variance, VARIANCES)
        structure = estimand.structure
        if (structure.weights != 1).any():  # Only a bootstrap can count a fraction of a subject.
            variance = "bootstrap"
        if variance == "jackknife":
            m = len(structure.weights)
        m = _DEFAULT_M[variance] if m is None else m
        check_count("m", m, least=2)
        check_limit(
            "array cells",
            10 * m * len(structure.weights),
            "The table of completed data",
            "Lower m.",
        )
        if bounds is not None and variance != "rubin":
            raise InputError(
                f"bounds is not supported with variance='{variance}', which draws nothing."
            )
        response = structure.problem.responses[estimand.outcome.index]
        return cls(
            estimand, variance, m, check_bounds(bounds, response.family, response.y), seed, workers
        )

    @property
    def in_words(self) -> str:
        if self.variance == "rubin":
            limits = ", truncated to [{:g}, {:g}]".format(*self.bounds) if self.bounds else ""
            return f"{self.m} imputations{limits}, pooled by Rubin's rules"
        return (
            f"conditional-mean imputation, with a {self.variance} of subjects ({self.m} resamples) "
            "for the standard error"
        )

    @cached_property
    def weights(self) -> Floats:
        """How often each subject counts: in all data sets, or in each resample."""
        own = self.estimand.structure.weights
        if self.variance == "rubin":
            return own
        if self.variance == "jackknife":
            return np.vstack([own, 1 - np.eye(len(own))])
        rng, counts = stream(self.seed, 13), np.zeros((self.m, len(own)))
        copies = np.ones(len(own)) if self.estimand.structure.spec.sampling_weights else own
        for arm in self.estimand.arms.indicators.T:
            size = copies[arm].sum()
            counts[:, arm] = (
                rng.multinomial(round(size), copies[arm] / size, self.m) * (own / copies)[arm]
            )
        return np.vstack([own, counts])

    @cached_property
    def missing(self) -> Bools:
        return self.estimand.missing

    @cached_property
    def gone(self) -> Bools:
        """Who has dropped out by the occasion."""
        panel = self.estimand.structure.panel
        return panel.timeline.dropped_out & (panel.lengths <= self.estimand.occasion)

    def _switch(self, strategy: Strategy) -> Switch | None:
        estimand = self.estimand
        return choose_switch(
            strategy, estimand.arms, estimand.reference, estimand.structure.panel, self.gone
        )

    def counted(self, unseen: Drawn | Expected) -> Floats:
        return self.estimand.among_the_living(self.weights, unseen.alive)

    def parameters(self, result: Result) -> Floats:
        if self.variance == "rubin":
            return result.plausible_values(self.m, self.seed, self.workers)
        if not isinstance(result, Fit):
            raise InputError(f"variance='{self.variance}' is not supported with method 'nuts'.")
        return result.reweighting.refits(self.weights, self.variance == "jackknife", self.workers)

    def from_states(
        self, grid: Forecast, parameters: Floats, strategy: Strategy
    ) -> Drawn | Expected:
        index = self.estimand.outcome.index
        wanted = np.zeros((len(grid.structure.outcomes), len(grid.cells.subject)), bool)
        wanted[index] = self.missing[grid.cells.subject] & (
            grid.cells.occasion == self.estimand.occasion
        )
        forecaster = Imputer(grid, self._switch(strategy), list(wanted))
        if self.variance != "rubin":
            return forecaster.expected(index, parameters)
        bounds = [self.bounds if k == index else None for k in range(len(wanted))]
        return forecaster.drawn(parameters, self.seed, bounds)[index]

    @cached_property
    def mmrm(self) -> MMRM:
        estimand, baseline = self.estimand, self.estimand.baseline
        family = estimand.structure.designs[estimand.outcome.index].family
        if family.discrete:
            raise InputError(f"The MMRM is not supported with the {family.name} family.")
        if estimand.ended.any():
            raise InputError(
                "The MMRM is not supported with terminal exits: it imputes after them."
            )
        design = np.column_stack([estimand.arms.indicators, baseline.matrix])
        by_occasion = np.append(np.ones(len(estimand.arms.levels), bool), baseline.by_occasion)
        try:
            return MMRM.fit(estimand.observed, design, by_occasion, estimand.structure.weights)
        except InputError as error:
            raise InputError(f"{error}{_troublesome_occasions(estimand, design)}") from None

    @cached_property
    def _mmrm_refits(self) -> tuple[list[MMRM], int]:
        """And how many random weightings were drawn again, because they have no maximum."""
        if self.variance != "rubin":
            return [self.mmrm.refit(row) for row in self.weights], 0
        rng, mmrm, refits, failures = stream(self.seed, 12), self.mmrm, list[MMRM](), 0
        while len(refits) < self.m:
            try:
                refits.append(mmrm.refit(rng.gamma(self.weights)))
            except InputError:
                if (failures := failures + 1) > 2 + _MOST_REDRAWN * self.m:
                    raise InputError(
                        "Too few subjects are seen to impute from the MMRM: over "
                        f"{_MOST_REDRAWN:.0%} of its refits have no maximum. Adjust for less, or "
                        "use the default imputer."
                    ) from None
        return refits, failures

    @property
    def mmrm_doubts(self) -> list[str]:
        failures = self._mmrm_refits[1]
        return [
            f"{counted(failures, 'refit')} of the MMRM had no maximum, so other weights were drawn. With so "
            "few subjects seen, the interval may be too narrow: compare it with the MMRM's own."
        ] * bool(failures)

    def from_mmrm(self, strategy: Strategy) -> Drawn | Expected:
        estimand, t, switch = self.estimand, self.estimand.occasion, self._switch(strategy)
        if estimand.outcome.scale != "identity" or len(estimand.outcome.scores) > 1:
            raise InputError("imputer='MMRM' needs the gaussian or the student_t family.")
        last, n_arms = estimand.structure.panel.lengths - 1, len(estimand.arms.levels)
        switched = self.mmrm.design.copy()
        stays, jumps, copies, increments = (switch.rules if switch else 0 * last) == np.arange(4)[
            :, None
        ]
        switched[~stays, :n_arms] = np.eye(n_arms)[estimand.base]
        forecasts = []
        for fit in self._mmrm_refits[0]:
            own, other = fit.design @ fit.coef.T, switched @ fit.coef.T
            mean, sd = fit.conditional(np.where(copies[:, None], other, own), t)
            kept = (other - own)[np.arange(len(last)), last] * (increments & (last >= 0))
            mean += ((other - own)[:, t] - kept) * (jumps | increments)
            forecasts.append((mean[self.missing], np.log(sd[self.missing])))
        (eta, extra), family = (
            np.array(forecasts).transpose(1, 0, 2)[:, None],
            make_family("gaussian"),
        )
        if self.variance != "rubin":
            return Expected(
                family, eta[:, :, None], extra[:, :, None], np.ones_like(eta[0, :, None])
            )
        uniforms = stream(self.seed, 11, 0).random(eta.shape[1:])
        return Drawn(family, eta, extra, np.ones(eta.shape[2]), uniforms, self.bounds)

    def completed(self, unseen: Drawn | Expected, delta: float = 0.0) -> Floats:
        """(data sets, subjects), with ``delta`` added to the linear predictor of every dropout."""
        filled = unseen.outcomes(
            self.estimand.outcome, np.where(self.gone[self.missing], delta, 0.0)
        )
        y = np.tile(self.estimand.observed[:, self.estimand.occasion], (len(filled), 1))
        y[:, self.missing] = filled
        return y

    def _resampled(self, estimates: Floats, weights: Floats) -> pd.DataFrame:
        spread = estimates[1:].std(axis=0, ddof=1)
        se = spread * (self.m - 1) / np.sqrt(self.m) if self.variance == "jackknife" else spread
        table = pd.DataFrame(
            t_inference(estimates[0], se, self.estimand.df(weights), self.estimand.level)
        )
        share, z = (self.variance == "bootstrap") / np.sqrt(2 * self.m - 2), table.estimate / se
        p_error = share * z.abs() * np.exp(-(z**2) / 2) * np.sqrt(2 / np.pi)
        return table.assign(
            missing_share=np.nan, mc_error=0.0, se_mc_error=share * se, p_mc_error=p_error
        )

    def _combined(
        self, estimates: Floats, errors: Floats, weights: Floats, df: Floats | None
    ) -> pd.DataFrame:
        level = self.estimand.level
        if len(estimates) == 1:
            freedom = self.estimand.df(weights) if df is None else df
            exact = dict.fromkeys(("mc_error", "se_mc_error", "p_mc_error"), 0.0)
            return pd.DataFrame(t_inference(estimates[0], errors[0], freedom, level) | exact)
        if self.variance == "rubin":
            return pool(estimates, errors, df=self.estimand.df(weights), level=level)
        return self._resampled(estimates, weights)

    def effect(
        self, found: ArmEstimates, weights: Floats, df: Floats | None = None
    ) -> pd.DataFrame:
        """A row for each arm but the reference."""
        effects = self.estimand.effects(found.means, found.covariance)
        return self.estimand.reported(self._combined(*effects, weights, df))

    def _row(
        self, found: ArmEstimates, weights: Floats, df: Floats | None = None
    ) -> tuple[pd.DataFrame, list[str]]:
        estimand, by_rubin = self.estimand, self.variance == "rubin"
        means = found.means.mean(axis=0) if by_rubin else found.means[0]
        coef = self._combined(
            *estimand.against_base(found.coef, found.coef_covariance), weights, df
        )
        table = self.effect(found, weights, df).assign(
            subjects=int((np.atleast_2d(weights)[0] > 0).sum()),
            reference_mean=means[estimand.base],
            arm_mean=means[estimand.others],
            coef=coef["estimate"].to_numpy(),
            coef_se=coef["se"].to_numpy(),
        )
        extreme = np.abs(found.coef) if estimand.outcome.scale == "logit" else -found.coef
        doubts = estimand.variance_doubts(found) if by_rubin else []
        if estimand.outcome.scale != "identity" and extreme.max() > _SEPARATED:
            table = table.assign(coef=np.nan, coef_se=np.nan)
            doubts.append(
                "In some of the analysed data an arm has no events, or nothing else. It has no "
                "coefficient, and the interval is rough; check it with an exact method."
            )
        return table, doubts

    def imputed_row(self, unseen: Drawn | Expected) -> tuple[pd.DataFrame, list[str]]:
        weights = self.counted(unseen)
        return self._row(self.estimand.analyse(self.completed(unseen), weights), weights)

    def completers_row(self) -> tuple[pd.DataFrame, list[str]]:
        weights = np.atleast_2d(self.weights) * ~(self.missing | self.estimand.ended)
        y = np.nan_to_num(self.estimand.observed[:, self.estimand.occasion])
        return self._row(self.estimand.analyse(np.tile(y, (len(weights), 1)), weights), weights)

    def mmrm_row(self) -> tuple[pd.DataFrame, list[str]]:
        estimand, fit, t = self.estimand, self.mmrm, self.estimand.occasion
        if estimand.structure.spec.sampling_weights:
            raise InputError("The MMRM's standard error is not supported with sampling_weights.")
        n_arms, picks = len(estimand.arms.levels), np.eye(fit.design.shape[1])
        means, covariance = (
            fit.coef[None, t, :n_arms],
            fit.coef_covariance(t)[None, :n_arms, :n_arms],
        )
        if estimand.kind == "ratio":
            picks[:n_arms] /= means.T
        df = [
            fit.degrees_of_freedom(t, picks[arm] - picks[estimand.base]) for arm in estimand.others
        ]
        found = ArmEstimates(means, covariance, means, covariance, covariance)
        return self._row(found, estimand.structure.weights, np.array(df))
