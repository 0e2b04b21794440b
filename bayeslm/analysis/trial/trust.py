"""Signs that a row's model should not be trusted: it misfits, or it imputes far beyond the data."""

import numpy as np
from scipy import stats

from bayeslm.analysis.checks.residuals import pseudo_residuals
from bayeslm.analysis.imputation.mixed_model import MixedModel
from bayeslm.analysis.imputation.training_data import SEED_OF_STARTS
from bayeslm.analysis.trial.imputed import Imputed
from bayeslm.analysis.trial.state_search import aic
from bayeslm.errors import Caution, code_of, warnings_held
from bayeslm.results.base import Result
from bayeslm.type_names.arrays import Floats

FLAGS = {"row_misfits": "misfit", "row_extrapolates": "extrapolates"}  # by the warning's code
_MISFIT_DISTANCE = 0.05  # between the residuals' distribution function and the normal one
_MISFIT_P = 0.001
_WORSE_AIC = 20.0
_FAR_MEAN = 3.0  # observed sds between the imputed and the observed mean
_FAR_SHARE = 0.02
_FROM_THE_MMRM = 0.5  # standard errors


def flag_of(cautions: list[str]) -> str:
    """The word or two that the table shows for a row with these warnings."""
    codes = set(map(code_of, cautions))
    return ", ".join(flag for code, flag in FLAGS.items() if code in codes)


def _misfit(residuals: Floats, advice: str) -> list[Caution]:
    """From residuals that are independent and standard normal if the model is right."""
    test = stats.kstest(residuals, "norm", method="asymp")
    if test.statistic < _MISFIT_DISTANCE or test.pvalue > _MISFIT_P:
        return []
    sentence = (
        f"Its model misfits the observed responses: the distribution of its residuals is up to "
        f"{100 * test.statistic:.0f} percentage points from the normal one. {advice}"
    )
    return [Caution("row_misfits", sentence)]


def mmrm_misfit(model: MixedModel) -> list[Caution]:
    """For imputations. An MMRM's own estimate does not lean on the normal distribution as they do."""
    residuals = model.fit.innovations()
    advice = "Transform the response, or impute with the latent Markov model."
    return _misfit(residuals[~np.isnan(residuals)], advice)


def state_misfit(fit: Result) -> list[Caution]:
    """By the residuals given earlier responses, which dropout at random leaves normal."""
    if (fit.structure.weights != 1).any():
        return []  # The test counts each residual once.
    with warnings_held():
        residuals = pseudo_residuals(fit, seed=SEED_OF_STARTS).iloc[:, -1].dropna()
    return _misfit(residuals.to_numpy(), "Try another family, or more states.")


def pattern_misfit(fit: Result, ignorable: Result) -> list[Caution]:
    """A warning if a model that conditions on the dropout time describes the responses far worse."""
    worse = aic(fit) - aic(ignorable)
    if fit.loglik >= ignorable.loglik or worse < _WORSE_AIC:
        return []
    sentence = (
        f"Its model misfits the observed responses: its AIC is {worse:.0f} above the ignorable "
        "model's. Its shift may come from that, and not from dropout."
    )
    return [Caution("row_misfits", sentence)]


def gap_from_the_mmrm(estimates: Floats, mmrm: Floats, mmrm_errors: Floats) -> list[Caution]:
    gap = (np.abs(estimates - mmrm) / mmrm_errors).max()
    if not gap > _FROM_THE_MMRM:
        return []
    sentence = (
        f"It is {gap:.1f} standard errors from the MMRM, which assumes the same about dropout, so "
        "one of them describes the responses badly. If they are close to normal, pass "
        "imputer='MMRM'."
    )
    return [Caution("row_misfits", sentence)]


def extrapolation(imputed: Imputed) -> list[Caution]:
    """A warning if, at the estimand's visits, an arm's imputations lie far beyond what was observed."""
    estimand = imputed.estimand
    trial = estimand.trial
    filled = next(imputed.blocks(visits=estimand.visits))[1]
    observed = estimand.values[trial.observed]
    reach = np.ptp(observed) / 2
    is_far = (filled.values > observed.max() + reach) | (filled.values < observed.min() - reach)
    at_visits = estimand.values[:, estimand.visits][trial.observed[:, estimand.visits]]
    arms = trial.arms.of_subject[filled.cells // trial.n_visits]
    for arm in np.unique(arms) if len(at_visits) else ():
        mean = filled.values[:, arms == arm].mean()
        sd = max(observed.std(), at_visits.std())
        is_bounded = estimand.outcome.scale == "logit" and estimand.responder is None
        is_mean_far = abs(mean - at_visits.mean()) > _FAR_MEAN * sd and not is_bounded
        share = is_far[:, arms == arm].mean()
        if is_mean_far or share > _FAR_SHARE:
            sentence = (
                f"It imputes far beyond the observed responses, which run from {observed.min():.3g} "
                f"to {observed.max():.3g}: with {trial.name_arm(arm)}, the imputed ones have a mean "
                f"of {mean:.3g}, and {share:.0%} are far outside that range. Do not rely on this "
                "row, or give bounds."
            )
            return [Caution("row_extrapolates", sentence)]
    return []
