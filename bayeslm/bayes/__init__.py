"""The PyMC model: priors, the likelihood in it, and the fused Op."""
