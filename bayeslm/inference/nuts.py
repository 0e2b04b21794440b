"""Running NUTS, through nutpie or PyMC, from dispersed good modes."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayeslm import compat
from bayeslm.arrays import Floats
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.errors import InputError, check_choice, check_count
from bayeslm.inference.target import Target
from bayeslm.limits import check_limit
from bayeslm.progress import progress_bar
from bayeslm.seeds import stream

SAMPLERS = ("nutpie", "pymc")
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
    draws: int
    tune: int
    chains: int
    target_accept: float
    sampler: str
    seed: int
    cores: int
    progress: bool

    def check(self, n_params: int) -> None:
        check_count("draws", self.draws, least=10)
        check_count("tune", self.tune, least=10)
        check_count("chains", self.chains)
        check_choice("sampler", self.sampler, SAMPLERS)
        check_limit("array cells", (self.draws + self.tune) * self.chains * n_params, "The trace")
        if not 0 < self.target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {self.target_accept}.")


class Trace(NamedTuple):
    points: Floats  # (chains, draws, size) in the prior's coordinates
    statistics: dict[str, Any]  # (chains, draws)


def _statistics(idata: Any) -> dict[str, Any]:
    stats = compat.group(idata, "sample_stats")
    return {
        name: stats[found].to_numpy()
        for name, others in _STATISTICS.items()
        for found in (name, *others)
        if found in stats
    }


def _launch(target: Target, start: Floats, chain: int, settings: NutsSettings, done: list[int]) -> Any:
    """One chain as a sampler of its own, because nutpie cannot be told which chain starts where."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def record(point: Floats) -> dict[str, Floats]:
        done[chain] += 1
        return {"point": np.array(point)}

    size = len(start)
    model = from_pyfunc(
        size,
        lambda: target,
        lambda *_: record,
        [np.dtype("float64")],
        [(size,)],
        ["point"],
        make_initial_point_fn=lambda _: start.copy(),
    )
    return nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=1,
        cores=1,
        seed=int(stream(settings.seed, 5, chain).integers(2**63)),
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
    )


def run_nutpie(target: Target, starts: list[Floats], settings: NutsSettings) -> Trace:
    compat.arviz()
    done, length = [0] * len(starts), settings.draws + settings.tune
    waiting, running, traces = list(enumerate(starts)), dict[int, Any](), dict[int, Any]()
    with progress_bar("Sampling" if settings.progress else None, len(starts) * length) as update:
        try:
            while waiting or running:
                while waiting and len(running) < settings.cores:
                    chain, start = waiting.pop(0)
                    running[chain] = _launch(target, start, chain, settings, done)
                for chain in list(running):
                    with suppress(TimeoutError):
                        traces[chain] = running[chain].wait(timeout=0.05)
                        del running[chain]
                update(sum(done))
        finally:
            for sampler in running.values():
                sampler.cancel()
    ordered = [traces[chain] for chain in range(len(starts))]
    points = np.concatenate([compat.group(trace, "posterior")["point"].to_numpy() for trace in ordered])
    statistics = [_statistics(trace) for trace in ordered]
    return Trace(points, {name: np.concatenate([s[name] for s in statistics]) for name in statistics[0]})


def run_pymc(
    parameters: Parameterisation, target: Target, custom: dict[str, Any], starts: list[Floats], settings: NutsSettings
) -> Trace:
    import pymc as pm

    from bayeslm.inference.custom_prior import CustomPrior
    from bayeslm.inference.pymc_model import build_pymc_model

    model = build_pymc_model(parameters, target.problem, custom, target.engine)
    coordinates = CustomPrior(parameters, custom, jacobian=True)
    idata = pm.sample(
        settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        # The fused engine's buffers cannot be sent to another process.
        cores=settings.cores if target.engine == "scan" else 1,
        initvals=[coordinates.random_variables(target.prior.values(start)) for start in starts],
        init="adapt_diag",
        target_accept=settings.target_accept,
        random_seed=settings.seed,
        progressbar=settings.progress,
        compute_convergence_checks=False,
        idata_kwargs={"include_transformed": True},
        model=model,
        **compat.pymc_nuts_arguments(),
    )
    posterior = compat.group(idata, "posterior")
    if (posterior.sizes["chain"], posterior.sizes["draw"]) != (settings.chains, settings.draws):
        raise KeyboardInterrupt  # PyMC swallows it and returns what it has.
    return Trace(coordinates.joined(posterior), _statistics(idata))
