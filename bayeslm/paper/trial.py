"""The paper's models of the skin cancer trial, and a simulated stand-in for its data."""

import numpy as np
import pandas as pd

from bayeslm.analysis.dropout_models import CHAINS
from bayeslm.data.panel.cells import Cells
from bayeslm.model import LatentMarkov
from bayeslm.paper import printed
from bayeslm.running.seeds import stream

FORMULA = "cancer ~ " + " + ".join(printed.TERMS)


def skin_model(data: pd.DataFrame, chain: str, states: int) -> LatentMarkov:
    """The paper's model of the trial, with the chain of that name."""
    return LatentMarkov(FORMULA, data, subject="id", time="year", states=states, **CHAINS[chain])


def simulated_trial(seed: int = 0) -> pd.DataFrame:
    """A stand-in for the skin cancer trial, drawn from the paper's printed M1.

    It has the trial's size, its dropout, and the means and spreads of its covariates.

    Parameters
    ----------
    seed : int, default 0
        Makes the data repeatable.

    Returns
    -------
    DataFrame
        A row for each yearly visit, with ``id``, ``year``, ``age``, ``gender``, ``skin``,
        ``exposure``, ``treatment`` and the response ``cancer``.

    Examples
    --------
    >>> import bayeslm as blm
    >>> blm.paper.simulated_trial()["id"].nunique()
    1683
    """
    rng = stream(seed)
    remaining = np.array(printed.SUBJECTS_BY_OCCASION)
    n = remaining[0]
    lengths = rng.permutation(np.repeat(np.arange(1, 6), -np.diff(remaining, append=0)))
    mean = {name: means[0] for name, (means, _) in printed.DESCRIPTIVES.items()}  # in year 1
    sd = {name: sds[0] for name, (_, sds) in printed.DESCRIPTIVES.items()}
    # Everyone entered with at least one earlier cancer.
    more = mean["exposure"] - 1
    variance = sd["exposure"] ** 2
    covariates = pd.DataFrame(
        {
            "age": rng.normal(mean["age"], sd["age"], n).round().astype(int),
            "exposure": 1 + rng.negative_binomial(more**2 / (variance - more), more / variance, n),
            **{name: rng.binomial(1, mean[name], n) for name in ("skin", "gender", "treatment")},
        },
        index=np.arange(1, n + 1),
    )
    cells = Cells.up_to(lengths)
    design = (
        pd.DataFrame({"id": cells.subject + 1, "year": cells.occasion + 1})
        .join(covariates, on="id")
        .assign(cancer=0)
    )
    return skin_model(design, "M1", 3).simulate(printed.M1_PARAMETERS, seed).drop(columns="state")
