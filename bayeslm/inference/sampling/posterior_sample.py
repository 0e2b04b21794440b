"""One posterior sample: find the modes, run the chains, and make the labels agree."""

from dataclasses import dataclass

import numpy as np

from bayeslm.aliases import CustomPriors
from bayeslm.arrays import Array, Floats
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import NormalPrior, Prior, Target, make_prior
from bayeslm.inference.maximum.search import Settings, search
from bayeslm.inference.maximum.starts import default_starts
from bayeslm.inference.sampling.labels import relabel
from bayeslm.inference.sampling.modes import (
    chain_starts,
    draw_shares,
    good_modes,
    pooled_root,
    separation,
)
from bayeslm.inference.sampling.nuts import NutsSettings, run_nutpie, run_pymc
from bayeslm.parallel import local_cores, one_blas_thread


@dataclass(frozen=True, eq=False)
class Sample:
    theta: Floats  # (chains, draws, parameters)
    log_prior: Floats  # (chains, draws), up to a constant
    statistics: dict[str, Array]
    modes_theta: Floats
    modes: dict[str, list[float]]  # log_posterior, mass, draws, distance
    labelling: str


def _log_prior(parameters: Parameterisation, prior: Prior, points: Floats) -> Floats:
    if not isinstance(prior, NormalPrior):
        return np.array([prior.log_density(point) for point in points])
    # The common level of a row of logits never meets the data; leaving it in would only add noise.
    centred = points.copy()
    for logits, allowed in zip(
        parameters.layout.split(centred)[1:], parameters.allowed, strict=True
    ):
        logits *= allowed[..., None]
        logits -= (
            allowed[..., None]
            * logits.sum(axis=-2, keepdims=True)
            / allowed.sum(axis=1)[:, None, None]
        )
    return -0.5 * centred**2 @ prior.precision


def sample_posterior(
    structure: Structure,
    custom: CustomPriors,
    engine: str,
    settings: NutsSettings,
    starts: int | None,
) -> Sample:
    parameters, problem = structure.parameters, structure.problem
    prior = make_prior(parameters, custom, jacobian=True)
    fused = Target(problem, prior, threads=local_cores(settings.workers))
    target = fused if engine == "fused" else Target(problem, prior, engine)
    n_starts = max(default_starts(parameters) // 2, 1) if starts is None else starts
    with one_blas_thread():
        optima = search(
            parameters,
            fused,
            Settings(
                "map", n_starts, settings.seed, workers=settings.workers, progress=settings.progress
            ),
        )
        modes = good_modes(fused, optima)
        points = chain_starts(fused, modes, settings.chains, settings.seed)
        if settings.sampler == "nutpie":
            root = pooled_root(parameters, prior, modes)
            trace = run_nutpie(target, points, root, len(modes) > 1, settings)
        else:
            trace = run_pymc(parameters, target, custom, points, settings)

        flat = trace.points.reshape(-1, prior.size)
        draws = np.array([prior.values(point) for point in flat])
        labelling = "The priors tell the states apart, so their labels are left as sampled."
        if prior.exchangeable:
            draws, labelling = relabel(parameters, problem, draws)
    shape = trace.points.shape[:2]
    table = {
        "log_posterior": [mode.height for mode in modes],
        "mass": [float(mode.mass) for mode in modes],
        "draws": draw_shares(parameters, modes, draws).tolist() if len(modes) > 1 else [1.0],
        "distance": [separation(parameters, prior, mode, modes[0]) for mode in modes],
    }
    return Sample(
        # In the memory order of a loaded file, so that sums over draws round alike.
        np.ascontiguousarray(parameters.theta(draws)).reshape(*shape, -1),
        _log_prior(parameters, prior, flat).reshape(shape),
        trace.statistics,
        parameters.theta(np.array([mode.values for mode in modes])),
        table,
        labelling,
    )
