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

__all__ = [
    "checks",
    "coefficients",
    "dropout",
    "forest",
    "incidence",
    "occupancy",
    "paths",
    "qq",
    "state_profiles",
    "tipping_grid",
    "tipping_point",
    "trajectories",
    "transitions",
]
