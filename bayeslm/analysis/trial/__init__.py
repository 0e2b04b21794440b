"""A treatment effect under assumptions about dropout: impute, analyse, pool."""
