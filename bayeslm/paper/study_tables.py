"""Tables 1 and 2: the simulation study."""

import numpy as np
import pandas as pd

from bayeslm.paper import printed
from bayeslm.paper.comparison import Comparison
from bayeslm.paper.study import ESTIMATORS, summarise_study

_REASON = (
    "Bias (Monte Carlo error) / sd of the estimate of beta = 0.5, over {replicates} replicates. "
    "A * marks heavy tails (an sd above 1.5 times the normal-scaled interquartile range), and "
    "there the median bias follows in brackets. The verdict is on EM, the paper's protocol: "
    "close if the bias is within three Monte Carlo errors of the difference, and the sd within "
    "25%. The paper's finding holds where M2's bias stays near -0.1 and M1's shrinks as n and T "
    "grow. Its standard deviations do not: for M2 they are below those of an ordinary logistic "
    "regression on as many rows. Of {runs:,} fits, {failed} failed and {unconverged} did not "
    "converge; the latter are kept. The CSV file has every MSE, median and Monte Carlo error. "
    "Starts for M1 and M2: {starts}."
)


def _cell(row: pd.Series) -> str:
    """One estimator's figures in one cell, as the page shows them."""
    text = f"{row['bias']:.3f} ({row['bias_mcse']:.3f}) / {row['sd']:.3f}"
    if row["heavy_tailed"]:
        text += f"* [{row['median_bias']:.3f}]"
    if not np.isnan(row["coverage"]):
        text += f"; covers {row['coverage']:.1%}"
    return text


def _beside_the_paper(scheme: str, summary: pd.DataFrame) -> pd.DataFrame:
    """One scheme's summary, with the printed figures and a verdict on each row of EM."""
    table = summary.drop(columns="scheme").reset_index(drop=True)
    table[["paper_bias", "paper_sd", "paper_mse"]] = [
        printed.SIMULATIONS[scheme, row["model"], row["T"], row["n"]] for _, row in table.iterrows()
    ]
    error_of_difference = np.hypot(table["bias_mcse"], table["paper_sd"] / np.sqrt(200))
    same_bias = (table["bias"] - table["paper_bias"]).abs() <= 3 * error_of_difference
    same_sd = (table["sd"] / table["paper_sd"] - 1).abs() <= 0.25
    is_judged = table["estimator"] == "EM"
    table["verdict"] = np.select([~is_judged, same_bias & same_sd], ["", "close"], "differs")
    table["bias_agrees"] = same_bias
    return table


def _for_the_page(table: pd.DataFrame) -> pd.DataFrame:
    """The table with a column for each estimator, between the paper's figures and the verdict."""
    keys = ["T", "n", "model"]
    cells = table.assign(cell=table.apply(_cell, axis=1))
    shown = cells.pivot_table("cell", keys, "estimator", aggfunc="first").fillna("")
    em = table[table["estimator"] == "EM"].set_index(keys)
    shown["paper"] = em.apply(
        lambda row: f"{row['paper_bias']:.3f} / {row['paper_sd']:.3f}", axis=1
    )
    only_sd_differs = (em["verdict"] == "differs") & em["bias_agrees"]
    shown["verdict"] = em["verdict"].mask(only_sd_differs, "differs in sd")
    columns = [name for name in ("paper", *ESTIMATORS, "posterior", "verdict") if name in shown]
    return shown[columns].reset_index()


def study_tables(estimates: pd.DataFrame) -> list[Comparison]:
    """A table for each scheme, from what ``simulation_study`` returned."""
    starts = "; ".join(
        f"{name} {estimator.starts['M1']} and {estimator.starts['M2']}"
        for name, estimator in ESTIMATORS.items()
    )
    tables = []
    for number, (scheme, rows) in enumerate(summarise_study(estimates).groupby("scheme"), start=1):
        table = _beside_the_paper(scheme, rows)
        reason = _REASON.format(
            replicates=table["replicates"].max(),
            runs=table["replicates"].sum(),
            failed=table["failed"].sum(),
            unconverged=table["not_converged"].sum(),
            starts=starts,
        )
        comparison = Comparison(
            name=f"table_{number}",
            title=f"Table {number}: the {scheme} scheme",
            table=table,
            reason=reason,
            shown=_for_the_page(table),
        )
        tables.append(comparison)
    return tables
