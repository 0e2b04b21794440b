"""Posterior samples: modes, NUTS and labels."""
