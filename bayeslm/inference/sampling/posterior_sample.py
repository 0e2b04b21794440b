"""One posterior sample: find the modes, run the chains, and make the labels agree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.inference.log_density import NormalPrior, Prior, Target, make_prior
from bayeslm.inference.maximum.doubts import order_doubts, prior_doubts
from bayeslm.inference.maximum.quadrature import DRAWS_MARGIN, search_with_nodes
from bayeslm.inference.maximum.search import Settings
from bayeslm.inference.maximum.starts import default_starts
from bayeslm.inference.sampling.folding import Folded
from bayeslm.inference.sampling.labels import relabel
from bayeslm.inference.sampling.modes import (
    MOST_PERMUTED,
    Mode,
    basins,
    chain_starts,
    draw_shares,
    fold,
    good_modes,
    pooled_root,
    separation,
    symmetries,
)
from bayeslm.inference.sampling.nuts import NutsSettings, Trace, run_nutpie, run_pymc, run_pymc_on
from bayeslm.running.parallel import one_blas_thread
from bayeslm.running.seeds import stream
from bayeslm.type_names.aliases import CustomPriors
from bayeslm.type_names.arrays import Array, Floats, Ints


@dataclass(frozen=True, eq=False)
class Sample:
    theta: Floats  # (chains, draws, parameters)
    log_prior: Floats  # (chains, draws), up to a constant
    statistics: dict[str, Array]
    modes_theta: Floats
    modes: dict[str, list[float]]  # log_posterior, mass, draws, distance
    labelling: str
    doubts: Sequence[str] = ()  # those that the draws do not show


def _log_prior(parameters: Parameterisation, prior: Prior, points: Floats) -> Floats:
    if not isinstance(prior, NormalPrior) or parameters.fixed:
        return np.array([prior.log_density(point) for point in points])
    # The common level of a row of logits never meets the data; leaving it in would only add noise.
    centred = points.copy()
    for logits, allowed in zip(
        parameters.layout.split(centred)[1:], parameters.allowed, strict=True
    ):
        logits *= allowed[..., None]
        if allowed is parameters.space.moves and parameters.space.continuous:
            continue
        logits -= (
            allowed[..., None]
            * logits.sum(axis=-2, keepdims=True)
            / allowed.sum(axis=1)[:, None, None]
        )
    return -0.5 * centred**2 @ prior.precision


def sample_folded(folded: Folded, settings: NutsSettings) -> Trace:
    origin, identity = np.zeros(folded.centres.shape[1]), np.eye(folded.centres.shape[1])
    starts = chain_starts(folded, origin, identity, settings.chains, settings.seed)
    if settings.sampler == "nutpie":
        trace = run_nutpie(folded, starts, identity, settings)
    else:
        trace = run_pymc_on(folded, starts, settings)
    rng = stream(settings.seed, 14)
    points = np.array([[folded.unfold(z, rng) for z in chain] for chain in trace.points])
    heights = np.array([[folded.target(point)[0] for point in chain] for chain in points])
    return Trace(points, trace.statistics | {"lp": heights})


def _sample_one_basin(
    structure: Structure,
    target: Target,
    custom: CustomPriors,
    modes: list[Mode],
    orders: Ints,
    settings: NutsSettings,
) -> Trace:
    centre = target.prior.point(modes[0].values)
    starts = chain_starts(target, centre, modes[0].root, settings.chains, settings.seed)
    if settings.sampler == "nutpie":
        return run_nutpie(target, starts, pooled_root(modes, orders), settings)
    return run_pymc(structure, target, custom, starts, settings)


def sample_posterior(
    structure: Structure,
    custom: CustomPriors,
    engine: str,
    settings: NutsSettings,
    starts: int | None,
) -> tuple[Structure, Sample]:
    """The structure comes back with its nodes chosen."""
    prior = make_prior(structure.parameters, custom, jacobian=True)
    n_starts = max(default_starts(structure.parameters) // 2, 1) if starts is None else starts
    searching = Settings(
        "map", n_starts, settings.seed, workers=settings.workers, progress=settings.progress
    )
    with one_blas_thread():
        structure, fused, optima = search_with_nodes(
            structure, prior, "fused", searching, DRAWS_MARGIN
        )
        parameters, problem = structure.parameters, structure.distinct
        target = fused if engine == "fused" else Target(problem, prior, engine)
        modes = good_modes(fused, optima)
        orders = symmetries(parameters, prior, modes[0].values)
        apart, doubts = basins(fused, modes, orders), order_doubts(optima)
        if (
            len(apart) > 1
            and max(parameters.space.n_states, parameters.space.n_classes) <= MOST_PERMUTED
        ):
            trace = sample_folded(fold(target, apart, orders), settings)
        else:
            trace = _sample_one_basin(structure, target, custom, modes, orders, settings)
            doubts += [
                f"With over {MOST_PERMUTED} states the chains cannot jump between modes. They start "
                f"in one that holds about {apart[0].mass:.0%} of the mass, and may miss the rest. "
                "Try fewer states."
            ] * bool(apart[0].mass < 0.99)

        flat = trace.points.reshape(-1, prior.size)
        draws = np.array([prior.values(point) for point in flat])
        labelling = "The priors tell the states apart, so their labels are left as sampled."
        if prior.exchangeable:
            draws, labelling = relabel(parameters, problem, draws)
        doubts += prior_doubts(
            parameters, fused, modes[0].values, parameters.theta(draws).std(axis=0)
        )
    shape = trace.points.shape[:2]
    table = {
        "log_posterior": [mode.height for mode in modes],
        "mass": [float(mode.mass) for mode in modes],
        "draws": draw_shares(parameters, modes, draws).tolist() if len(modes) > 1 else [1.0],
        "distance": [separation(parameters, prior, mode, modes[0]) for mode in modes],
    }
    return structure, Sample(
        # In the memory order of a loaded file, so that sums over draws round alike.
        np.ascontiguousarray(parameters.theta(draws)).reshape(*shape, -1),
        _log_prior(parameters, prior, flat).reshape(shape),
        trace.statistics,
        parameters.theta(np.array([mode.values for mode in modes])),
        table,
        labelling,
        doubts,
    )
