"""The paper's simulation designs and study, and a trial simulated from its printed parameters."""

from bayeslm.paper.schemes import conditional_scheme, joint_scheme
from bayeslm.paper.study import simulation_study, summarise_study
from bayeslm.paper.trial import simulated_trial

__all__ = [
    "conditional_scheme",
    "joint_scheme",
    "simulated_trial",
    "simulation_study",
    "summarise_study",
]
