"""Data to try the library on: the skin cancer trial, and two small simulated studies."""

from bayeslm.datasets.examples import example_cohort, example_trial
from bayeslm.datasets.skin_cancer import load_skin_cancer

__all__ = ["example_cohort", "example_trial", "load_skin_cancer"]
