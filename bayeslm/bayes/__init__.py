"""The PyMC model: priors, the observed variable, and the fused Op."""

# The variable from which a user's own draws are read back, and its dimension.
THETA = "bayeslm_theta"
THETA_DIM = "bayeslm_parameter"
