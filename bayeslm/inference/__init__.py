"""Estimation: priors, optimisers, EM, NUTS and the bootstrap."""
