"""Plots. Each returns a Matplotlib ``Figure``."""

from bayeslm.report.analysis_plots import (
    checks,
    forest,
    incidence,
    qq,
    tipping_grid,
    tipping_point,
    trajectories,
)
from bayeslm.report.model_plots import (
    coefficients,
    dropout,
    occupancy,
    paths,
    state_profiles,
    transitions,
)
from bayeslm.report.prevalence_plot import prevalence

__all__ = [
    "checks",
    "coefficients",
    "dropout",
    "forest",
    "incidence",
    "occupancy",
    "paths",
    "prevalence",
    "qq",
    "state_profiles",
    "tipping_grid",
    "tipping_point",
    "trajectories",
    "transitions",
]
