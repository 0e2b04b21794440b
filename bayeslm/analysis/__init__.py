"""Questions put to a fitted model: selection, checks, effects, imputation and sensitivity."""
