"""One posterior sample: find the modes, run the chains, and make the labels agree."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.errors import Caution
from bayeslm.inference.log_density import NormalPrior, Prior, Target, make_prior
from bayeslm.inference.maximum.doubts import order_doubts, prior_doubts
from bayeslm.inference.maximum.quadrature import DRAWS_MARGIN, search_with_nodes
from bayeslm.inference.maximum.search import Settings
from bayeslm.inference.maximum.starts import default_starts
from bayeslm.inference.sampling.folding import Folded
from bayeslm.inference.sampling.labels import relabel
from bayeslm.inference.sampling.modes import (
    MOST_FOLDED,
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
from bayeslm.inference.sampling.nuts import NutsSettings, Trace
from bayeslm.inference.sampling.sample import Sample, keeping_the_draws
from bayeslm.inference.sampling.with_nutpie import run_nutpie
from bayeslm.inference.sampling.with_pymc import run_pymc, run_pymc_on
from bayeslm.running.parallel import one_blas_thread
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import CustomPriors
from bayeslm.type_names.arrays import Floats, Ints

_WIDER_SEARCH = 6  # times the starts, once a first search has found several modes
_MOST_STARTS = 300


class _Landscape(NamedTuple):
    """What the search for modes found."""

    structure: Structure  # with its nodes chosen
    target: Target  # on the fused engine
    modes: list[Mode]
    orders: Ints  # of the coordinates, for each renumbering that leaves the posterior as it is
    apart: list[Mode]  # one for each group of modes that a chain can cross by itself
    doubts: list[str]


def _find_modes(
    structure: Structure, custom: CustomPriors, settings: NutsSettings, starts: int | None
) -> _Landscape:
    """Search from ``starts`` random points; by default from few, and from more if need be."""
    prior = make_prior(structure.parameters, custom, jacobian=True)

    def search(searching: Settings) -> _Landscape:
        placed, target, optima = search_with_nodes(
            structure, prior, "fused", searching, DRAWS_MARGIN
        )
        modes = good_modes(target, optima)
        orders = symmetries(placed.parameters, prior, modes[0].values)
        return _Landscape(
            structure=placed,
            target=target,
            modes=modes,
            orders=orders,
            apart=basins(target, modes, orders),
            doubts=order_doubts(optima),
        )

    first = Settings(
        method="map",
        starts=starts or max(default_starts(structure.parameters) // 2, 1),
        seed=settings.seed,
        workers=settings.workers,
        progress=settings.progress,
    )
    landscape = search(first)
    if starts is not None or len(landscape.apart) == 1:
        return landscape
    # Where there are two separate modes there are often more, and one that is missed gets no draws.
    return search(replace(first, starts=min(_WIDER_SEARCH * first.starts, _MOST_STARTS)))


def sample_folded(folded: Folded, settings: NutsSettings) -> Trace:
    """Draws from a target with several modes, by way of its folded density."""
    size = folded.centres.shape[1]
    starts = chain_starts(folded, np.zeros(size), np.eye(size), settings.chains, settings.seed)
    if settings.sampler == "nutpie":
        trace = run_nutpie(folded, starts, np.eye(size), settings)
    else:
        trace = run_pymc_on(folded, starts, settings)
    rng = stream(settings.seed, Stream.MODE_MIXING)
    points = np.array([[folded.unfold(z, rng) for z in chain] for chain in trace.points])
    heights = np.array([[folded.target(point)[0] for point in chain] for chain in points])
    return Trace(points, trace.statistics | {"lp": heights})


def _run_chains(
    landscape: _Landscape, custom: CustomPriors, engine: str, settings: NutsSettings
) -> tuple[Trace, list[str]]:
    """The draws, and a warning if the chains could not reach every mode."""
    structure, fused, modes, orders, apart, _ = landscape
    parameters = structure.parameters
    target = fused if engine == "fused" else Target(fused.problem, fused.prior, engine)
    can_fold = max(parameters.space.n_states, parameters.space.n_classes) <= MOST_PERMUTED
    if len(apart) > 1 and can_fold:
        trace = sample_folded(fold(target, apart[:MOST_FOLDED], orders), settings)
        left_out = sum(mode.mass for mode in apart[MOST_FOLDED:])
        if left_out < 0.01:
            return trace, []
        sentence = (
            f"The posterior has {len(apart)} separate modes. The chains jump between the heaviest "
            f"{MOST_FOLDED}, and may miss the others, which hold about {left_out:.0%} of the mass. "
            "Try fewer states or terms."
        )
        return trace, [Caution("modes_not_joined", sentence)]

    doubts: list[str] = []
    if len(apart) > 1 and apart[0].mass < 0.99:
        sentence = (
            f"With over {MOST_PERMUTED} states the chains cannot jump between modes. They start in "
            f"one that holds about {apart[0].mass:.0%} of the mass, and may miss the rest. Try "
            "fewer states."
        )
        doubts.append(Caution("modes_not_joined", sentence))
    centre = target.prior.point(modes[0].values)
    starts = chain_starts(target, centre, modes[0].root, settings.chains, settings.seed)
    if settings.sampler == "nutpie":
        return run_nutpie(target, starts, pooled_root(modes, orders), settings), doubts
    return run_pymc(structure, target, custom, starts, settings), doubts


def _log_prior(parameters: Parameterisation, prior: Prior, points: Floats) -> Floats:
    """The log prior of each point (n, size), up to a constant."""
    if not isinstance(prior, NormalPrior) or parameters.has_constraints:
        return np.array([prior.log_density(point) for point in points])
    # The common level of a row of logits never meets the data; leaving it in would only add noise.
    centred = points.copy()
    params = parameters.layout.split(centred)
    sets = (params.membership, params.initial, params.transition)
    for logits, allowed in zip(sets, parameters.allowed, strict=True):
        logits[..., ~allowed, :] = 0.0
        if logits is params.transition and parameters.space.continuous:
            continue  # Log intensities have no common level.
        level = logits.sum(axis=-2, keepdims=True) / allowed.sum(axis=1)[:, None, None]
        logits -= np.where(allowed[..., None], level, 0.0)
    return -0.5 * centred**2 @ prior.precision


def _labelled(landscape: _Landscape, draws: Floats) -> tuple[Floats, str]:
    """The draws with labels that agree, and a sentence on how that was done."""
    parameters = landscape.structure.parameters
    if parameters.chain.observed:
        return draws, ""
    if not landscape.target.prior.exchangeable:
        return draws, "The priors tell the states apart, so their labels are left as sampled."
    return relabel(parameters, landscape.structure.distinct, draws)


def _summarise(landscape: _Landscape, trace: Trace, doubts: list[str]) -> Sample:
    """The trace as a ``Sample``. A step that fails here costs a warning, and never the draws."""
    parameters = landscape.structure.parameters
    target = landscape.target
    modes = landscape.modes
    prior = target.prior
    shape = trace.points.shape[:2]
    points = trace.points.reshape(-1, prior.size)
    draws = np.array([prior.values(point) for point in points])

    labelling = "Labels are as sampled."
    with keeping_the_draws("relabelling the states", doubts):
        draws, labelling = _labelled(landscape, draws)
    theta = parameters.theta(draws)
    with keeping_the_draws("the check of the default priors", doubts):
        doubts += prior_doubts(parameters, target, modes[0].values, theta.std(axis=0))
    log_prior = np.full(shape, np.nan)
    with keeping_the_draws("computing their log prior", doubts):
        log_prior = _log_prior(parameters, prior, points).reshape(shape)

    table = {
        "log_posterior": [mode.height for mode in modes],
        "mass": [float(mode.mass) for mode in modes],
        "draws": [1.0],
        "distance": [0.0],
    }
    if len(modes) > 1:
        table["draws"] = table["distance"] = [np.nan] * len(modes)
        with keeping_the_draws("comparing the modes", doubts):
            table["distance"] = [separation(parameters, prior, mode, modes[0]) for mode in modes]
            table["draws"] = draw_shares(parameters, modes, draws).tolist()

    return Sample(
        # In the memory order of a loaded file, so that sums over draws round alike.
        theta=np.ascontiguousarray(theta).reshape(*shape, -1),
        log_prior=log_prior,
        statistics=trace.statistics,
        modes_theta=parameters.theta(np.array([mode.values for mode in modes])),
        modes=table,
        labelling=labelling,
        doubts=doubts,
    )


def sample_posterior(
    structure: Structure,
    custom: CustomPriors,
    engine: str,
    settings: NutsSettings,
    starts: int | None,
) -> tuple[Structure, Sample]:
    """The structure with its nodes chosen, and a sample from its posterior."""
    with one_blas_thread():
        landscape = _find_modes(structure, custom, settings, starts)
        trace, doubts = _run_chains(landscape, custom, engine, settings)
        return landscape.structure, _summarise(landscape, trace, landscape.doubts + doubts)
