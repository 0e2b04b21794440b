"""MCMC diagnostics, and the plain warnings that they lead to."""

import warnings

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.errors import Caution, counted, listing
from bayeslm.type_names.arrays import Array, Floats

MAX_RHAT = 1.01
MIN_ESS = 400
DISTINCT = 3.0  # sds between two modes
SECOND_MODE = 0.05  # of the mass or of the draws


def blank_diagnostics(names: list[str]) -> pd.DataFrame:
    """The table of diagnostics for these quantities, with no figures in it."""
    index = pd.Index(names, name="parameter")
    return pd.DataFrame(np.nan, index=index, columns=["r_hat", "ess_bulk", "ess_tail"])


def diagnose(draws: Floats, names: list[str]) -> pd.DataFrame:
    """R-hat and effective sample sizes for draws (chains, draws, quantities). NaN for a constant."""
    import xarray as xr

    az = compat.arviz()
    varies = np.ptp(draws, axis=(0, 1)) > 1e-13 * np.abs(draws).max(axis=(0, 1))
    table = blank_diagnostics(names)
    kept = draws[..., varies]
    if len(kept) == 1:  # One chain is judged by its halves.
        half = kept.shape[1] // 2
        kept = np.stack([kept[0, :half], kept[0, -half:]])
    data = xr.Dataset({"x": (("chain", "draw", "quantity"), kept)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        figures = (
            az.rhat(data),
            az.ess(data, method="bulk"),
            az.ess(data, method="tail", prob=(0.05, 0.95)),
        )
    table.loc[varies] = np.column_stack([figure["x"].to_numpy() for figure in figures])
    return table


def mixing_warnings(table: pd.DataFrame) -> list[str]:
    """Warnings of a high R-hat or a low effective sample size, from the table of ``diagnose``."""
    found: list[str] = []
    unmixed = table["r_hat"][table["r_hat"] > MAX_RHAT].sort_values(ascending=False)
    if len(unmixed):
        sentence = (
            f"The chains disagree: R-hat is up to {unmixed.iloc[0]:.3f}, above {MAX_RHAT}, for "
            f"{listing(unmixed.index, 4)}. Do not report these yet. Try more draws and tune, fewer "
            "states, or tighter priors."
        )
        found.append(Caution("chains_disagree", sentence))
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).sort_values()
    if ess.iloc[0] < MIN_ESS:
        sentence = (
            f"The effective sample size is as low as {ess.iloc[0]:.0f}, under {MIN_ESS}, for "
            f"{listing(ess.index[ess < MIN_ESS], 4)}, so their intervals are rough. Try more draws."
        )
        found.append(Caution("few_effective_draws", sentence))
    return found


def sampler_warnings(statistics: dict[str, Array], target_accept: float) -> list[str]:
    """Warnings of divergences, and of trajectories that were cut short."""
    found: list[str] = []
    divergences = int(np.sum(statistics.get("diverging", 0)))
    if divergences:
        sentence = (
            f"The sampler had {counted(divergences, 'divergence')}, so it may have missed part of "
            f"the posterior. Try target_accept={(1 + target_accept) / 2:.3g}, fewer states, or "
            "tighter priors."
        )
        found.append(Caution("divergences", sentence))
    if np.mean(statistics.get("reached_max_treedepth", 0)) > 0.05:
        sentence = (
            "The sampler often reached its longest trajectory, which makes it slow. Look for "
            "nearly collinear terms, or try fewer states."
        )
        found.append(Caution("long_trajectories", sentence))
    return found


def heavy_modes(modes: pd.DataFrame) -> pd.DataFrame:
    """The rows of the table of modes that hold more than a little of the mass, or of the draws."""
    return modes[(modes["mass"] > SECOND_MODE) | (modes["draws"] > SECOND_MODE)]


def mode_warnings(modes: pd.DataFrame, sd: pd.Series, mixed: bool) -> list[str]:
    """A warning if the posterior has several modes. ``sd`` holds the posterior sds by parameter."""
    rivals = heavy_modes(modes)
    # Modes that nearly coincide, and that the chains move between freely, count as one.
    if len(rivals) < 2 or (mixed and rivals["distance"].max() < DISTINCT):
        return []
    shown = sd.index.intersection(rivals.columns[4:])
    apart = ((rivals[shown].max() - rivals[shown].min()) / sd[shown]).dropna()
    example = " They differ in the chain."
    if len(apart) and apart.max() > 0.5:
        places = " and ".join(f"{value:.3g}" for value in rivals[apart.idxmax()])
        example = f" They put {apart.idxmax()} at {places}."
    sentence = (
        f"The posterior has {len(rivals)} modes that relabelling does not merge.{example} The chains "
        "jump between them, so means and intervals mix them by their mass, and a mean may lie "
        "between them. Look at modes and report each, or try another number of states."
    )
    return [Caution("several_modes", sentence)]


def pareto_warnings(k: Floats, subjects: pd.Index, n_draws: int) -> list[str]:
    """A warning that names the subjects for whom LOO's importance sampling is unreliable."""
    limit = min(1 - 1 / np.log10(max(n_draws, 100)), 0.7)
    high = np.isfinite(k) & (k > limit)
    if not high.any():
        return []
    sentence = (
        f"Pareto k is above {limit:.2g} for {counted(int(high.sum()), 'subject')} "
        f"({listing(subjects[high], 5)}): each sways the fit, and LOO is unreliable for them. "
        "Check their data, try a heavier-tailed family, or compare models by BIC."
    )
    return [Caution("high_pareto_k", sentence)]
