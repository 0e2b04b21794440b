"""NUTS through PyMC's own sampler.

Each chain is a task of ours. PyMC's own processes are forks, which can hang if this one has threads,
and which outlive it if it is killed.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from bayeslm import compat
from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import Target, ValueAndGradient
from bayeslm.inference.sampling.nuts import (
    NutsSettings,
    Trace,
    joined_chains,
    sampler_statistics,
    workers_for,
)
from bayeslm.running.parallel import run_all
from bayeslm.running.progress import SharedCounter, shared_progress
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import CustomPriors, Dataset, PyMCModel
from bayeslm.type_names.arrays import Floats

_SECONDS_PER_STEP = 3e-4  # that PyMC takes, besides the gradient


@contextmanager
def _without_pymcs_notes() -> Iterator[None]:
    """PyMC would announce every chain as a run of its own."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


class _AnyDensity:
    """Any log-density, as a PyMC model with one variable."""

    def __init__(self, target: ValueAndGradient, size: int) -> None:
        self.target = target
        self.size = size

    def model(self) -> PyMCModel:
        import pymc as pm

        from bayeslm.bayes.fused_op import LogDensity

        with pm.Model(model=None) as model:
            pm.Potential("density", LogDensity(self.target)(pm.Flat("point", shape=self.size))[0])
        return model

    def variables(self, point: Floats) -> dict[str, Floats]:
        return {"point": point}

    def points(self, posterior: Dataset) -> Floats:
        return posterior["point"].to_numpy()


class _WholeModel:
    """The model as ``to_pymc`` gives it, and the way between its variables and the target's points."""

    def __init__(self, structure: Structure, target: Target, custom: CustomPriors) -> None:
        from bayeslm.bayes.custom_prior import CustomPrior

        self.structure = structure
        self.target = target
        self.custom = custom
        self.coordinates = CustomPrior(structure.parameters, custom, jacobian=True)

    def model(self) -> PyMCModel:
        from bayeslm.bayes.pymc_model import build_pymc_model

        return build_pymc_model(self.structure, self.custom, self.target.engine)

    def variables(self, point: Floats) -> dict[str, Floats]:
        return self.coordinates.random_variables(self.target.prior.values(point))

    def points(self, posterior: Dataset) -> Floats:
        return self.coordinates.joined(posterior)


@dataclass(frozen=True, eq=False)
class _Chain:
    """Runs one chain from a numbered start. Those in one process share the compiled model."""

    source: _AnyDensity | _WholeModel
    settings: NutsSettings
    counter: SharedCounter

    @cached_property
    def _model_and_step(self) -> tuple[PyMCModel, Any]:
        import pymc as pm

        model = self.source.model()
        with model:
            return model, pm.NUTS(target_accept=self.settings.target_accept)

    def __call__(self, numbered_start: tuple[int, Floats]) -> Trace:
        compat.arviz()
        import pymc as pm

        chain, start = numbered_start
        settings = self.settings
        model, step = self._model_and_step
        tick = self.counter.ticker(chain)
        with _without_pymcs_notes():
            idata = pm.sample(
                settings.draws,
                tune=settings.tune,
                chains=1,
                cores=1,
                step=step,
                initvals=self.source.variables(start),
                random_seed=stream(settings.seed, Stream.NUTS, chain),
                callback=lambda **_: tick(),
                progressbar=False,
                compute_convergence_checks=False,
                idata_kwargs={"include_transformed": True},
                model=model,
                nuts_sampler="pymc",  # PyMC 6 would pick nutpie.
            )
        posterior = compat.group(idata, "posterior")
        if posterior.sizes["draw"] != settings.draws:
            raise KeyboardInterrupt  # PyMC swallows it and returns what it has.
        return Trace(self.source.points(posterior), sampler_statistics(idata))


def _run(source: _AnyDensity | _WholeModel, starts: list[Floats], settings: NutsSettings) -> Trace:
    workers = workers_for(source.target, starts[0], settings, overhead=_SECONDS_PER_STEP)
    label = "Sampling" if settings.progress else None
    with shared_progress(label, len(starts), settings.draws + settings.tune) as counter:
        # A Dask client cannot be sent to its own workers.
        task = _Chain(source, replace(settings, workers=1), counter)
        return joined_chains(run_all(task, list(enumerate(starts)), workers))


def run_pymc_on(target: ValueAndGradient, starts: list[Floats], settings: NutsSettings) -> Trace:
    """A chain from each start, on any log-density."""
    return _run(_AnyDensity(target, len(starts[0])), starts, settings)


def run_pymc(
    structure: Structure,
    target: Target,
    custom: CustomPriors,
    starts: list[Floats],
    settings: NutsSettings,
) -> Trace:
    """A chain from each start, on the PyMC model."""
    if structure.parameters.has_constraints and not custom:
        # The PyMC model keeps the coordinates that constraints decide, and the target does not.
        return run_pymc_on(target, starts, settings)
    compat.arviz()
    return _run(_WholeModel(structure, target, custom), starts, settings)
