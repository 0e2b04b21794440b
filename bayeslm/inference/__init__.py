"""Estimation: the log-density, its maxima, and samples from it."""
