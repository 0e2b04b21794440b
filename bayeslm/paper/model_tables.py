"""Tables 5 to 9: the models of the skin trial."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeslm.paper import printed
from bayeslm.paper.comparison import Comparison, verdicts
from bayeslm.paper.skin_fits import (
    SkinFits,
    chain_logits,
    complete_data_errors,
    linear_summary,
)
from bayeslm.paper.stopped_em import (
    COLUMNS,
    PAPER_ORDER,
    intercept_and_locations,
    printed_loglik,
    printed_model,
)
from bayeslm.results.base import Result
from bayeslm.results.derived.criteria import CRITERIA
from bayeslm.results.intervals import Interval

MODE = "appendix chain, paper's mode"

# What counts as close in Table 7. The three locations have no printed error, and take the intercept's.
_INTERCEPT_ERROR = printed.STANDARD_ERRORS["M1"][-1]
_HALF_ERRORS = np.append(printed.STANDARD_ERRORS["M1"], np.full(3, _INTERCEPT_ERROR)) / 2


def table_5(fits: SkinFits) -> Comparison:
    """The log-likelihood and the criteria of each chain and number of states."""
    table = fits.selection.table.drop(columns="H")
    theirs = [printed.SELECTION[printed_model(row.chain), row.states] for row in table.itertuples()]
    table[[f"paper_{name}" for name in (*CRITERIA, "loglik", "n_params")]] = pd.DataFrame(theirs)
    table["verdict"] = verdicts(table["loglik"], table["paper_loglik"], 3, 1.0)
    found = fits.best("appendix").optima
    match = found[(found["loglik"] - fits.paper_maximum.loglik).abs() < 0.01]
    listed = (
        f"is row {match.index[0] + 1} of its `optima`, reached by {match['starts'].iloc[0]} of "
        f"{found['starts'].sum()} runs"
        if len(match)
        else "was not among its `optima`"
    )
    reason = (
        "Each row is the best maximum of a search that uses no printed value. Close is within 1 "
        "of the printed log-likelihood. The paper prints one set of figures for its proposal, so "
        "they stand beside both M1 and the appendix's chain. Where ours is higher, the paper's "
        "EM stopped early or at a lower maximum. Where M1 is lower, we infer that the printed "
        "figure comes from the appendix's chain, counted with M1's fewer parameters; the paper "
        "does not say so. From the paper's mode, that chain climbs to "
        f"{fits.paper_maximum.loglik:.3f} with three states. In the random search, this mode "
        f"{listed}. The printed parameters themselves give "
        f"{fits.m1.log_likelihood_function()(fits.m1.pack(printed.M1_PARAMETERS))[0]:.6f}."
    )
    shown = table[
        [
            "chain",
            "states",
            "n_params",
            "loglik",
            "paper_loglik",
            *CRITERIA,
            "paper_AIC",
            "paper_BIC",
            "verdict",
        ]
    ]
    return Comparison("table_5", "Table 5: model selection", table, reason, shown)


def table_6(fits: SkinFits) -> Comparison:
    """H, the index of how sharply each fit classifies the states."""
    rows = [
        (
            row.chain,
            row.states,
            row.H,
            printed.CLASSIFICATION[printed_model(row.chain)] if row.states == 3 else np.nan,
        )
        for row in fits.selection.table.itertuples()
    ]
    table = pd.DataFrame(
        [*rows, (MODE, 3, fits.paper_mode.H, printed.CLASSIFICATION["M1"])],
        columns=["chain", "states", "H", "paper"],
    )
    table["verdict"] = verdicts(table["H"], table["paper"], 4, 0.025)
    reason = (
        "Close is within 0.025. H moves a good deal along ridges where the likelihood hardly "
        "changes, and the paper's M2 stopped on one, short of the maximum. Which model has the "
        "higher H depends on the maximum."
    )
    return Comparison("table_6", "Table 6: goodness of classification", table, reason)


def _spread(
    runs: pd.DataFrame, names: list[str], theirs: list[float], close: ArrayLike
) -> pd.DataFrame:
    """The lowest, median and highest of some figures over the runs, beside the printed ones."""
    ours = (
        runs[names]
        .agg(["min", "median", "max"])
        .T.set_axis(["lowest", "median", "highest"], axis=1)
    )
    table = ours.reset_index(names="parameter").assign(paper=theirs)
    return table.assign(verdict=verdicts(table["median"], table["paper"], 3, close))


def _stopped_em_m1(fits: SkinFits) -> Comparison:
    runs, _ = fits.stopped["appendix"]
    reached = runs["loglik"] > printed_loglik("M1") - 0.01
    at_mode = runs["at_papers_mode"]
    elsewhere = runs["exposure"][reached & ~at_mode]
    others = ""
    if len(elsewhere):
        others = f", with `exposure` from {elsewhere.min():.2f} to {elsewhere.max():.2f}"
    reason = (
        "The paper's EM runs on the appendix's chain from random starts, and is then continued "
        f"until it reaches the printed log-likelihood, {printed_loglik('M1'):.3f}. That figure is "
        f"the stopping rule; no printed parameter is a start. Of {len(runs)} seeds, {at_mode.sum()} "
        "end within half a printed standard error of every coefficient and of the intercept, "
        f"which we call the paper's mode. {len(elsewhere)} reach that log-likelihood elsewhere"
        f"{others}, and {(~reached).sum()} stall below it. The table gives the spread of those at "
        "the paper's mode, and the verdict is on their median."
    )
    exact = fits.with_exact_steps["distance"]
    if len(exact):
        reason += (
            " Where a run stops depends on how exactly each M-step is solved: with exact ones, the "
            f"same seeds end {exact.min():.2f} to {exact.max():.2f} printed standard errors away."
        )
    table = _spread(
        runs[at_mode] if at_mode.any() else runs.nsmallest(1, "distance"),
        names=[*COLUMNS, "H"],
        theirs=[*printed.COEFFICIENTS["M1"], *printed.LOCATIONS, printed.CLASSIFICATION["M1"]],
        close=[*_HALF_ERRORS, 0.025],
    )
    return Comparison(
        "stopped_em_m1", "Table 7's M1 column, by EM from random starts", table, reason
    )


def _stopped_em_m2(fits: SkinFits) -> Comparison:
    runs, _ = fits.stopped["M2"]
    reached = runs[runs["loglik"] > printed_loglik("M2") - 0.01]
    table = _spread(
        reached if len(reached) else runs,
        names=["intercept", "H"],
        theirs=[printed.COEFFICIENTS["M2"][-1], printed.CLASSIFICATION["M2"]],
        close=[printed.STANDARD_ERRORS["M2"][-1] / 2, 0.025],
    )
    reason = (
        f"Likewise, stopped at {printed_loglik('M2'):.3f}, which {len(reached)} of {len(runs)} "
        "seeds reach. These two move along a ridge on which the likelihood hardly changes. Close "
        "is within half a printed standard error, and 0.025 for H."
    )
    return Comparison(
        "stopped_em_m2", "M2's intercept and H, by EM from random starts", table, reason
    )


def stopped_em(fits: SkinFits) -> list[Comparison]:
    """What the paper's EM gives from random starts, if it stops at the printed log-likelihood."""
    return [_stopped_em_m1(fits), _stopped_em_m2(fits)]


def _table_7_column(result: Result) -> Interval:
    """A result's coefficients, then its intercept and the three locations."""
    located = result.interval(partial(intercept_and_locations, result.structure), costly=True)
    return Interval(
        estimate=np.append(result.coef, located.estimate),
        se=np.append(result.se, located.se),
        lower=located.lower,
        upper=located.upper,
    )


def tables_7(fits: SkinFits) -> list[Comparison]:
    """The coefficients, under M2 and under M1."""
    names = COLUMNS
    m2 = _table_7_column(fits.best("M2"))
    left = pd.DataFrame(
        {
            "parameter": names[:6],
            "paper": printed.COEFFICIENTS["M2"],
            "ours": m2.estimate[:6],
            "paper_se": printed.STANDARD_ERRORS["M2"],
            "our_se": m2.se[:6],
        }
    )
    left["verdict"] = verdicts(left["ours"], left["paper"], 3, left["paper_se"] / 2)
    right = pd.DataFrame(
        {"parameter": names, "paper": [*printed.COEFFICIENTS["M1"], *printed.LOCATIONS]}
    )
    for label, result in (
        (MODE, fits.paper_mode),
        ("M1, best maximum", fits.best("M1")),
        ("M1, posterior mean", fits.posteriors["M1"]),
    ):
        right[label] = _table_7_column(result).estimate
    right["verdict"] = verdicts(right[MODE], right["paper"], 3, _HALF_ERRORS)
    return [
        Comparison(
            "table_7_m2",
            "Table 7, time-constant classes (M2)",
            left,
            "Close is within half a printed standard error. The intercept is the mean of the "
            "state intercepts under the first occasion's shares, and lies along the ridge on "
            "which the paper's EM stopped.",
        ),
        Comparison(
            "table_7_m1",
            "Table 7, time-varying states (M1)",
            right,
            "The verdict is on the first run above that ends at the paper's mode. Close is within "
            "half a printed standard error; the locations have none, and take the intercept's. They "
            "are centred on it and in the paper's order. The other columns show that the printed "
            "values are one local maximum among several, and that the size of the `exposure` "
            "effect depends on which. No fit finds an effect of treatment.",
        ),
    ]


def uncertainty(fits: SkinFits) -> Comparison:
    """The printed standard errors, beside four kinds of ours."""
    parts = []
    failures = []
    for chain, fit in (("M2", fits.best("M2")), ("M1", fits.paper_maximum)):
        bootstrap = fit.bootstrap(fits.replicates, seed=fits.seed, workers=fits.workers)
        failures.append(f"{bootstrap.n_failed} for {chain}")
        if chain == "M2":
            if_states_were_known = complete_data_errors(fit.structure, fit.values)
        else:
            if_states_were_known = complete_data_errors(fits.m1.structure, fits.printed_values)
        part = pd.DataFrame(
            {
                "model": chain,
                "parameter": printed.TERMS,
                "paper": printed.STANDARD_ERRORS[chain][:5],
                "complete_data": if_states_were_known,
            }
        )
        others = {
            "observed_information": fit.se,
            "bootstrap": bootstrap.se[fit.se.index],
            "posterior": fits.posteriors[chain].se,
        }
        parts.append(part.assign(**{name: column.to_numpy() for name, column in others.items()}))
    table = pd.concat(parts, ignore_index=True)
    table["verdict"] = verdicts(
        table["bootstrap"], table["paper"], 3, np.maximum(0.15 * table["paper"], 0.001)
    )
    reason = (
        "The paper says that its standard errors come from a bootstrap, so the verdict is on "
        f"ours, of {fits.replicates} replicates (failed: {', '.join(failures)}). Close is within "
        "15%, which is three Monte Carlo errors at 200 replicates. For M1, the printed ones "
        "match the complete-data errors at the printed point, which treat the hidden states as "
        "known and so understate the uncertainty. M1's observed information and bootstrap are "
        "those of the appendix's chain at the maximum beside the paper's mode; its posterior is "
        "that of the chain linear in S."
    )
    return Comparison(
        "uncertainty",
        "Table 7's standard errors, four ways",
        table,
        reason,
        shown=table.round(4).astype(str),
    )


def table_8(fits: SkinFits) -> Comparison:
    """The parameters of the chain, as the paper writes them."""
    names = [f"gamma_{d}{j}" for j in (1, 2) for d in (0, 1)] + [
        f"phi_{d}{k}{j}" for k in (1, 2, 3) for j in (1, 2) for d in (0, 1)
    ]
    logits = partial(chain_logits, fits.m1.structure)
    posterior = fits.posteriors["M1"].interval(logits, costly=True)
    table = pd.DataFrame(
        {
            "parameter": names,
            "paper": np.append(printed.INITIAL, printed.TRANSITION),
            "paper_se": printed.CHAIN_ERRORS,
            MODE: logits(linear_summary(fits.paper_mode, fits.m1.structure)),
            "M1, best maximum": logits(fits.best("M1").values),
            "M1, posterior mean": posterior.estimate,
            "posterior sd": posterior.se,
        }
    )
    table["verdict"] = verdicts(table[MODE], table["paper"], 3, 2 * table["paper_se"])
    reason = (
        "States are in the paper's order (highest, lowest, middle), with its third as the "
        "reference. Its last two rows are printed as phi_023 and phi_123. The appendix's chain "
        "has no such parameters, so its column is the regression on S of its expected counts; "
        "the verdict is on that, and close is within two printed standard errors. Several "
        "probabilities are heading for 0, so their logits keep drifting as EM goes on. The "
        "best maximum has other states, so its logits are not those of the same moves."
    )
    return Comparison("table_8", "Table 8: the chain's parameters", table, reason)


def _at_attrition(decoded: pd.DataFrame) -> np.ndarray:
    """The number of subjects by their last state, in the paper's order, and then by S."""
    last = decoded.groupby("id").tail(1)
    counts = pd.crosstab(last["state"], last["S"]).reindex(
        index=PAPER_ORDER + 1, columns=range(1, 6), fill_value=0
    )
    return np.asarray(counts).ravel()


def table_9(fits: SkinFits) -> Comparison:
    """The subjects in each state at their last visit, by dropout time."""
    table = pd.DataFrame(
        {
            "state": np.repeat([1, 2, 3], 5),
            "S": np.tile(range(1, 6), 3),
            "paper": np.ravel(printed.AT_ATTRITION),
        }
    )
    at_printed = fits.m1.decode(printed.M1_PARAMETERS)
    table["printed parameters"] = _at_attrition(
        at_printed.assign(state=PAPER_ORDER[at_printed["state"] - 1] + 1)
    )
    for label, result in (
        (MODE, fits.paper_mode),
        ("M1, best maximum", fits.best("M1")),
        ("M1, posterior", fits.posteriors["M1"]),
    ):
        table[label] = _at_attrition(result.decode())
    table["verdict"] = verdicts(
        table[MODE], table["paper"], 0, 0.05 * table.groupby("S")["paper"].transform("sum")
    )
    reason = (
        "Subjects by their likeliest state at the last visit, in the paper's order. The verdict "
        "is on the appendix's chain; close is within 5% of the subjects with that S. Many "
        "subjects are near a tie between two states, so these counts change more between fits "
        "than the probabilities do."
    )
    return Comparison("table_9", "Table 9: states at attrition", table, reason)
