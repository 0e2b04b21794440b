"""Whether a model fits its data, and how much its priors matter."""
