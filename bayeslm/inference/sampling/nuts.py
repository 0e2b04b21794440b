"""What the two implementations of NUTS share: their settings, their output, and where chains run."""

import timeit
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeslm import compat
from bayeslm.errors import InputError, check_choice, check_count, check_kind
from bayeslm.inference.log_density import ValueAndGradient
from bayeslm.limits import check_limit
from bayeslm.running.parallel import Workers, local_cores
from bayeslm.type_names.aliases import InferenceData
from bayeslm.type_names.arrays import Array, Floats

SAMPLERS = ("nutpie", "pymc")
_TYPICAL_STEPS = 25  # leapfrog steps in a draw
_WORTH_PROCESSES = 6.0  # seconds in all
# Sampler statistics under ArviZ's names, and what else the two samplers call them.
_STATISTICS = {
    "diverging": (),
    "energy": (),
    "lp": ("logp",),
    "step_size": (),
    "n_steps": (),
    "tree_depth": ("depth",),
    "acceptance_rate": ("mean_tree_accept",),
    "reached_max_treedepth": ("maxdepth_reached",),
}


@dataclass(frozen=True)
class NutsSettings:
    """The arguments of ``sample`` that the sampler needs."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    sampler: str
    seed: int
    workers: Workers
    progress: bool

    def check(self, n_params: int) -> None:
        check_count("draws", self.draws, least=10)
        check_count("tune", self.tune, least=10)
        check_count("chains", self.chains)
        check_choice("sampler", self.sampler, SAMPLERS)
        check_limit("array cells", (self.draws + self.tune) * self.chains * n_params, "The trace")
        check_kind("target_accept", self.target_accept, int | float, "a number")
        if not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")


class Trace(NamedTuple):
    """The draws as the sampler made them."""

    points: Floats  # (chains, draws, size) in the prior's coordinates
    statistics: dict[str, Array]  # (chains, draws)


def sampler_statistics(idata: InferenceData) -> dict[str, Array]:
    """The statistics that we keep, under ArviZ's names."""
    stats = compat.group(idata, "sample_stats")
    return {
        name: stats[found].to_numpy()
        for name, others in _STATISTICS.items()
        for found in (name, *others)
        if found in stats
    }


def joined_chains(traces: list[Trace]) -> Trace:
    """Several runs as the chains of one."""
    statistics = {
        name: np.concatenate([trace.statistics[name] for trace in traces])
        for name in traces[0].statistics
    }
    return Trace(np.concatenate([trace.points for trace in traces]), statistics)


def processes_pay(gradient_seconds: float, n_draws: int) -> bool:
    """Whether the chains will run for long enough to make up for starting processes."""
    return gradient_seconds * _TYPICAL_STEPS * n_draws > _WORTH_PROCESSES


def workers_for(
    target: ValueAndGradient, start: Floats, settings: NutsSettings, overhead: float = 0.0
) -> Workers:
    """Where the chains run. In threads they would fight over the GIL, so it is here or in processes.

    ``overhead`` is what the sampler itself takes for each gradient, in seconds.
    """
    if settings.workers is not None:
        return settings.workers
    if not getattr(target, "is_cheap_to_copy", False):
        return 1
    target(start)  # The first call may compile.
    seconds = min(timeit.repeat(lambda: target(start), number=1, repeat=5))
    n_draws = (settings.draws + settings.tune) * settings.chains
    return local_cores(None) if processes_pay(seconds + overhead, n_draws) else 1
