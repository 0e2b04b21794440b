"""Running NUTS, through nutpie or PyMC, from dispersed good modes."""

import timeit
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayeslm import compat
from bayeslm.assembly.structure import Structure
from bayeslm.errors import InputError, check_choice, check_count, check_kind
from bayeslm.inference.log_density import Target, ValueAndGradient
from bayeslm.limits import check_limit
from bayeslm.running.parallel import Workers, local_cores, run_all
from bayeslm.running.progress import SharedCounter, shared_progress
from bayeslm.running.seeds import stream
from bayeslm.type_names.aliases import CustomPriors, InferenceData, PyMCModel
from bayeslm.type_names.arrays import Array, Floats

SAMPLERS = ("nutpie", "pymc")
_TYPICAL_STEPS, _WORTH_PROCESSES = 25, 6.0  # leapfrog steps in a draw; seconds in all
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
    points: Floats  # (chains, draws, size) in the prior's coordinates
    statistics: dict[str, Array]  # (chains, draws)


def sampler_statistics(idata: InferenceData) -> dict[str, Array]:
    stats = compat.group(idata, "sample_stats")
    return {
        name: stats[found].to_numpy()
        for name, others in _STATISTICS.items()
        for found in (name, *others)
        if found in stats
    }


@dataclass(frozen=True, eq=False)
class _NutpieChain:
    """One chain as a sampler of its own, because nutpie cannot be told which chain starts where.

    It runs on ``root``^-1 times the point, where the posterior is nearly uncorrelated.
    """

    target: ValueAndGradient
    root: Floats
    settings: NutsSettings
    counter: SharedCounter

    def __call__(self, numbered_start: tuple[int, Floats]) -> Trace:
        compat.arviz()
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        (chain, start) = numbered_start
        root = self.root
        target = self.target
        settings = self.settings
        target(start)  # Compile here, where an error or Ctrl-C can be seen.
        tick = self.counter.ticker(chain)

        def log_density(white: Floats) -> tuple[float, Floats]:
            value, gradient = target(root.dot(white))
            return value, gradient.dot(root)

        def record(white: Floats) -> dict[str, Floats]:
            tick()
            return {"point": root.dot(white)}

        model = from_pyfunc(
            len(start),
            lambda: log_density,
            lambda *_: record,
            [np.dtype("float64")],
            [start.shape],
            ["point"],
            make_initial_point_fn=lambda _: np.linalg.solve(root, start),
        )
        # On Ctrl-C a blocking call returns the draws so far, as if all were well.
        sampler = nutpie.sample(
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
        try:
            idata = sampler.wait()
        except KeyboardInterrupt:
            sampler.cancel()
            raise
        return Trace(
            compat.group(idata, "posterior")["point"].to_numpy(), sampler_statistics(idata)
        )


def processes_pay(gradient_seconds: float, n_draws: int) -> bool:
    """Whether the chains will run for long enough to make up for starting processes."""
    return gradient_seconds * _TYPICAL_STEPS * n_draws > _WORTH_PROCESSES


def run_nutpie(
    target: ValueAndGradient, starts: list[Floats], root: Floats, settings: NutsSettings
) -> Trace:
    """Chains run in processes, not threads: in threads they would fight over the GIL."""
    length, workers = settings.draws + settings.tune, settings.workers
    if workers is None:
        target(starts[0])
        seconds = min(timeit.repeat(lambda: target(starts[0]), number=1, repeat=5))
        portable = getattr(target, "is_cheap_to_copy", False)
        workers = (
            local_cores(None) if portable and processes_pay(seconds, length * len(starts)) else 1
        )
    with shared_progress("Sampling" if settings.progress else None, len(starts), length) as counter:
        traces = run_all(
            _NutpieChain(target, root, replace(settings, workers=1), counter),
            list(enumerate(starts)),
            workers,
        )
    statistics = {
        name: np.concatenate([t.statistics[name] for t in traces]) for name in traces[0].statistics
    }
    return Trace(np.concatenate([trace.points for trace in traces]), statistics)


def _pymc_nuts(
    model: PyMCModel, initvals: list[dict[str, Floats]], settings: NutsSettings, cores: int
) -> InferenceData:
    import pymc as pm

    idata = pm.sample(
        settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=cores,
        initvals=initvals,
        init="adapt_diag",
        target_accept=settings.target_accept,
        random_seed=settings.seed,
        progressbar=settings.progress,
        compute_convergence_checks=False,
        idata_kwargs={"include_transformed": True},
        model=model,
        nuts_sampler="pymc",  # PyMC 6 would pick nutpie.
    )
    sizes = compat.group(idata, "posterior").sizes
    if (sizes["chain"], sizes["draw"]) != (settings.chains, settings.draws):
        raise KeyboardInterrupt  # PyMC swallows it and returns what it has.
    return idata


def run_pymc(
    structure: Structure,
    target: Target,
    custom: CustomPriors,
    starts: list[Floats],
    settings: NutsSettings,
) -> Trace:
    """PyMC's NUTS on the PyMC model."""
    compat.arviz()
    from bayeslm.bayes.custom_prior import CustomPrior
    from bayeslm.bayes.pymc_model import build_pymc_model

    model = build_pymc_model(structure, custom, target.engine)
    coordinates = CustomPrior(structure.parameters, custom, jacobian=True)
    initvals = [coordinates.random_variables(target.prior.values(start)) for start in starts]
    idata = _pymc_nuts(model, initvals, settings, local_cores(settings.workers))
    return Trace(coordinates.joined(compat.group(idata, "posterior")), sampler_statistics(idata))


def run_pymc_on(target: ValueAndGradient, starts: list[Floats], settings: NutsSettings) -> Trace:
    """PyMC's NUTS on any log-density."""
    compat.arviz()
    import pymc as pm

    from bayeslm.bayes.fused_op import LogDensity

    with pm.Model(model=None) as model:
        pm.Potential("density", LogDensity(target)(pm.Flat("point", shape=len(starts[0])))[0])
    cores = local_cores(settings.workers) if getattr(target, "is_cheap_to_copy", False) else 1
    idata = _pymc_nuts(model, [{"point": start} for start in starts], settings, cores)
    return Trace(compat.group(idata, "posterior")["point"].to_numpy(), sampler_statistics(idata))
