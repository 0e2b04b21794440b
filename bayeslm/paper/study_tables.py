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
    text = f"{row['bias']:.3f} ({row['bias_mcse']:.3f}) / {row['sd']:.3f}"
    text += f"* [{row['median_bias']:.3f}]" * row["heavy_tailed"]
    return text + ("" if np.isnan(row["coverage"]) else f"; covers {row['coverage']:.1%}")


def study_tables(estimates: pd.DataFrame) -> list[Comparison]:
    summary, tables, keys = summarise_study(estimates), [], ["T", "n", "model"]
    for number, (scheme, rows) in enumerate(summary.groupby("scheme"), start=1):
        table = rows.drop(columns="scheme").reset_index(drop=True)
        theirs = [
            printed.SIMULATIONS[scheme, row["model"], row["T"], row["n"]]
            for _, row in table.iterrows()
        ]
        table[["paper_bias", "paper_sd", "paper_mse"]] = theirs
        same_bias = (table["bias"] - table["paper_bias"]).abs() <= 3 * np.hypot(
            table["bias_mcse"], table["paper_sd"] / np.sqrt(200)
        )
        close = same_bias & ((table["sd"] / table["paper_sd"] - 1).abs() <= 0.25)
        table["verdict"] = np.where(
            table["estimator"] != "EM", "", np.where(close, "close", "differs")
        )
        table["bias_agrees"] = same_bias

        shown = (
            table.assign(cell=table.apply(_cell, axis=1))
            .pivot_table("cell", keys, "estimator", aggfunc="first")
            .fillna("")
        )
        em = table[table["estimator"] == "EM"].set_index(keys)
        shown.insert(
            0,
            "paper",
            em.apply(lambda row: f"{row['paper_bias']:.3f} / {row['paper_sd']:.3f}", axis=1),
        )
        shown["verdict"] = em["verdict"] + np.where(
            (em["verdict"] == "differs") & em["bias_agrees"], " in sd", ""
        )
        reason = _REASON.format(
            replicates=table["replicates"].max(),
            runs=table["replicates"].sum(),
            failed=table["failed"].sum(),
            unconverged=table["not_converged"].sum(),
            starts="; ".join(
                f"{name} {m1} and {m2}" for name, (_, _, m1, m2) in ESTIMATORS.items()
            ),
        )
        columns = [name for name in ("paper", *ESTIMATORS, "posterior", "verdict") if name in shown]
        tables.append(
            Comparison(
                f"table_{number}",
                f"Table {number}: the {scheme} scheme",
                table,
                reason,
                shown[columns].reset_index(),
            )
        )
    return tables
