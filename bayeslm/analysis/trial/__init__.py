"""A treatment effect under assumptions about dropout."""
