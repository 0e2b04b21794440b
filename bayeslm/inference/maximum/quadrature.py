"""The search for a model with random effects, whose nodes must follow the parameters.

The many starts share one set of coarse nodes. The best maxima then take turns: the nodes are placed
where those parameters put each subject, and the maxima are climbed again on them, until neither
moves. Each climb is thus on a fixed function with an exact gradient.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.structure import Structure
from bayeslm.bayes.priors import default_sd
from bayeslm.inference.log_density import (
    NormalPrior,
    Prior,
    Target,
    ValueAndGradient,
    make_likelihood,
    make_prior,
)
from bayeslm.inference.maximum.accuracy import LADDER, loglik_error, with_enough_nodes
from bayeslm.inference.maximum.optima import Optimum, distinct, judged
from bayeslm.inference.maximum.optimise import climb, curvature
from bayeslm.inference.maximum.search import (
    SEARCH_CELLS,
    Settings,
    pilot_values,
    refined,
    search,
    subsample,
)
from bayeslm.inference.maximum.starts import beside_fixed_logits, default_starts
from bayeslm.likelihood.nodes import Nodes
from bayeslm.likelihood.placement import (
    NodePlan,
    Placement,
    covering_count,
    node_distances,
    resolving_count,
)
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.random_effects import effect_coef
from bayeslm.running.parallel import local_cores, one_blas_thread
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import CustomPriors
from bayeslm.type_names.arrays import Floats

# Errors that are allowed, in the tolerances of ``accuracy``.
DRAWS_MARGIN = 0.2  # at a mode, so that the draws around it are accurate too
_ROUGH = 250.0
_FOR_SEARCHING = {1: 50.0, 2: 500.0, 3: 1000.0}  # by the number of effects
_FOR_APPROACHING = 300.0
_AT_RIVALS = 10.0  # times what is allowed at the best maximum
_AT_DRAWS = 10.0  # likewise, at draws that are more spread out than the posterior's

# Along each axis, the fewest and the most nodes that the starts share if they cover the prior.
_SEARCH_COUNTS = {1: (15, 29), 2: (9, 15), 3: (7, 9)}
_AFFORDABLE = 150_000  # cells times nodes, up to which a small panel may have more than those
_MOST_FOR_PRIOR = {1: 161, 2: 31, 3: 15}
_ANYWHERE_COUNT = {2: 35, 3: 15}
_FIRST_PLACED = 7
_ROOM_FOR_STATES = 2.0  # how much wider than the pilot's the starts' nodes lie, if they are placed

_MOST_FOLLOWED = 6  # maxima
_RIVAL_GAP = 7.0  # how far below the best a maximum still gets accurate nodes
_MOST_ROUNDS = 20
_SETTLED_GAIN = 0.5  # A climb that gains less has moved by under one standard error.
_NEAR_GAIN = 2.0  # likewise, two
_UNMOVED_GAIN = 0.002  # times the error that is allowed: too short a way to check the nodes again
_LEAST_ROOM = 0.6  # of the drift
_DRIFT = 2.5  # standard errors of the mean, for which nodes leave room
_DRAW_COUNT = 8
_DRAW_SPREAD = 1.5


class Searched(NamedTuple):
    """The maxima, and the target that they are maxima of."""

    target: Target
    optima: list[Optimum]
    plan: NodePlan | None = None


def _values_of(optima: list[Optimum]) -> Floats:
    return np.array([optimum.values for optimum in optima])


def _near_and_far(optima: list[Optimum], gap: float) -> tuple[list[Optimum], list[Optimum]]:
    """The maxima that are as sound as the first and within ``gap`` of it, and the others."""
    best = optima[0]
    near = []
    far = []
    for optimum in optima:
        if optimum.flaw == best.flaw and optimum.height > best.height - gap:
            near.append(optimum)
        else:
            far.append(optimum)
    return near, far


def _prior_count(placed: Problem, values: Floats) -> int:
    """How many nodes along each axis cover the prior well enough to simulate and to take means."""
    n_effects = placed.space.nodes.n_effects
    largest_sd = 0.0  # of a linear predictor that is not itself the mean
    for response, own in zip(placed.responses, placed.layout.split(values).responses, strict=True):
        if response.family.link != "identity":
            slopes = response.terms_of_effects(n_effects) @ effect_coef(own, n_effects)
            largest_sd = max(largest_sd, np.linalg.norm(slopes, axis=-1).max(initial=0.0))
    # Much more than a unit apart, nodes would miss the bend of a link.
    distance = min(0.5, 1.3 / largest_sd) if largest_sd else 0.75
    count = covering_count(n_effects, distance, _MOST_FOR_PRIOR[n_effects])
    if n_effects > 1:
        return count
    return min(max(count, resolving_count(placed), 21), _MOST_FOR_PRIOR[1])


@dataclass(frozen=True)
class NodeSearch:
    """A search for the maxima of a problem with random effects."""

    parameters: Parameterisation
    problem: Problem
    prior: Prior
    settings: Settings
    engine: str = "fused"
    allowed: float = 1.0  # the error at the best maximum

    @property
    def _n_effects(self) -> int:
        return self.problem.space.nodes.n_effects

    @property
    def _drift(self) -> float:
        weights = self.problem.weights
        n_subjects = weights.sum() if (weights % 1 == 0).all() else len(weights)
        return _DRIFT / float(np.sqrt(n_subjects))

    def _target(self, problem: Problem, engine: str = "fused") -> Target:
        return Target(problem, self.prior, engine, local_cores(self.settings.workers))

    def _filled(self, placement: Placement, count: int) -> Problem:
        # Until the search ends, the prior's nodes serve only the stretch before a late entry.
        prior_count = _SEARCH_COUNTS[self._n_effects][1]
        return placement.filled(Nodes(self._n_effects, prior_count, count))

    @property
    def _has_modes(self) -> bool:
        """Whether a subject's random effects can have several, as states and classes give them."""
        return self.parameters.space.n_combined > 1

    def _placement(self, optima: list[Optimum], roughly: bool = False) -> Placement:
        return Placement.at(self.problem, _values_of(optima), self._drift, roughly=roughly)

    def _pilot_on_placed_nodes(self, problem: Problem, values: Floats) -> Floats:
        """The pilot again, from its values on nodes that were too coarse for these subjects."""
        prior = NormalPrior(self.parameters.layout, default_sd(self.parameters))
        for _ in range(_MOST_ROUNDS):
            placement = Placement.at(problem, values[None], self._drift)
            target = Target(self._filled(placement, _FIRST_PLACED), prior)
            before = target(prior.point(values))[0]
            summit = climb(target, values, 1e-6, 50)
            values = summit.values
            if not summit.height - before > _NEAR_GAIN:
                break
        return values

    def _coarse_optima(self) -> tuple[list[Optimum], float]:
        """The maxima on coarse nodes, and how far below the best one of them could yet be a rival."""
        settings = self.settings
        fewest, most = _SEARCH_COUNTS[self._n_effects]
        some = self.problem
        if some.n_cells > SEARCH_CELLS:
            some = subsample(some, SEARCH_CELLS, settings)
        coarse = Target(some.covering(fewest), self.prior)
        if self.parameters.space.n_states == 1:
            starts = list(settings.given)
            if settings.starts:
                starts.append(
                    beside_fixed_logits(self.parameters, pilot_values(self.parameters, coarse))
                )
            summits = [climb(coarse, values, 1e-4, 50) for values in starts]
            optima = judged(self.parameters, coarse, summits)
            return distinct(self.parameters, coarse, optima), math.inf

        pilot = pilot_values(self.parameters, coarse)
        allowed = max(_FOR_SEARCHING[self._n_effects], self.allowed / 5)
        affordable = (_AFFORDABLE / some.n_cells) ** (1 / self._n_effects)
        most = max(most, int(affordable))
        covering, is_enough = with_enough_nodes(coarse.problem, pilot[None], allowed, most)
        problem = self.problem.covering(covering.space.nodes.count)
        settings = replace(settings, pilot=pilot)
        if not is_enough:
            pilot = self._pilot_on_placed_nodes(some, pilot)
            anchors = np.array([pilot, *settings.given[:1]])
            placement = Placement.at(self.problem, anchors, self._drift, _ROOM_FOR_STATES)
            placed = self._filled(placement, fewest)
            # If subjects differ far more than they vary, the states cannot move their effects far.
            if np.median(node_distances(placed)) < problem.space.nodes.spacing:
                problem = placed
                settings = replace(settings, pilot=pilot, keeps_random_sd=True)
        optima = search(self.parameters, self._target(problem), settings)
        if len(optima) == 1:
            return optima, _RIVAL_GAP
        return optima, _RIVAL_GAP + 3 * loglik_error(problem, optima[0].values)

    def _accurate(
        self, placement: Placement, anchors: Floats, n_maxima: int, least: int
    ) -> tuple[Target, NodePlan]:
        """The target on enough nodes in these frames. The first anchors are maxima; the rest, draws."""
        allowed = np.full(len(anchors), self.allowed * _AT_DRAWS)
        allowed[:n_maxima] = self.allowed * _AT_RIVALS
        allowed[0] = self.allowed
        problem, is_checked = with_enough_nodes(self._filled(placement, least), anchors, allowed)
        nodes = Nodes(self._n_effects, _prior_count(problem, anchors[0]), problem.space.nodes.count)
        plan = NodePlan(
            nodes,
            anchors,
            self._drift,
            is_cramped=placement.room < _LEAST_ROOM,
            is_checked=is_checked,
        )
        return self._target(placement.filled(nodes), self.engine), plan

    def _approached(self, optima: list[Optimum]) -> list[Optimum]:
        """The maxima after turns of placing and climbing, on few nodes, until they hardly move."""
        for turn in range(_MOST_ROUNDS):
            roughly = turn == 0 and len(optima) == 1 and not self._has_modes
            placement = self._placement(optima, roughly)
            problem = self._filled(placement, _FIRST_PLACED)
            is_enough = True
            if self._has_modes:
                problem, is_enough = with_enough_nodes(
                    problem, _values_of(optima), _FOR_APPROACHING
                )
            if not is_enough:  # A climb would only exploit the error.
                break
            target = self._target(problem)
            gain = 0.0
            moved = []
            for optimum in optima:
                summit = climb(target, optimum.values, 1e-5 if self.settings.rough else 1e-7)
                gain = max(gain, summit.height - target(self.prior.point(optimum.values))[0])
                (found,) = judged(self.parameters, target, [summit])
                moved.append(found._replace(starts=optimum.starts))
            optima = distinct(self.parameters, target, moved)
            if gain < _NEAR_GAIN * placement.room**2:
                break
        return optima

    def _settled(self, optima: list[Optimum]) -> Searched:
        """The maxima on nodes that are accurate there."""
        count = LADDER[self._n_effects][0 if self.settings.rough else 1]
        for _ in range(_MOST_ROUNDS):
            anchors = _values_of(optima)
            placement = self._placement(optima)
            target, plan = self._accurate(placement, anchors, len(anchors), count)
            count = plan.nodes.count
            before = target(self.prior.point(anchors[0]))[0]
            optima = refined(self.parameters, target, optima, self.settings.rough)
            gain = abs(optima[0].height - before)
            if not plan.is_checked:  # No number of nodes was enough.
                break
            if gain > _SETTLED_GAIN * placement.room**2:
                continue
            if self._has_modes and gain > _UNMOVED_GAIN * self.allowed:
                # A climb seeks out the places where nodes fall on narrow modes, and overstate them.
                at_best = optima[0].values[None]
                enough, _ = with_enough_nodes(target.problem, at_best, self.allowed)
                count = enough.space.nodes.count
            if count == plan.nodes.count:
                return Searched(target, optima, plan)
        return Searched(target, optima, replace(plan, is_checked=False))

    def run(self) -> Searched:
        """The maxima. Those far below the best are left as the coarse nodes gave them."""
        coarse, gap = self._coarse_optima()
        near, far = _near_and_far(coarse, gap)
        near, fallen = _near_and_far(self._approached(near[:_MOST_FOLLOWED]), _RIVAL_GAP)
        found = self._settled(near)
        last = found.optima[-1]
        lower = [
            each for each in fallen + far if each.flaw != last.flaw or each.height < last.height
        ]
        return found._replace(optima=found.optima + lower)

    def for_sampling(self, found: Searched) -> Searched:
        """The same maxima, on nodes that are also accurate at draws around the best."""
        point = self.prior.point(found.optima[0].values)
        eigenvalues, axes = np.linalg.eigh(curvature(found.target, point))
        root = axes / np.sqrt(np.maximum(eigenvalues, 1.0))
        normals = stream(self.settings.seed, Stream.NODES).normal(
            size=(_DRAW_COUNT // 2, len(point))
        )
        steps = _DRAW_SPREAD * np.vstack([normals, -normals]) @ root.T
        assert found.plan is not None
        maxima = found.plan.anchors
        anchors = np.vstack([maxima, [self.prior.values(point + step) for step in steps]])
        placement = Placement.at(self.problem, anchors, self._drift)
        target, plan = self._accurate(placement, anchors, len(maxima), found.plan.nodes.count)
        return Searched(target, found.optima, plan)


def search_with_nodes(
    structure: Structure, prior: Prior, engine: str, settings: Settings, allowed: float = 1.0
) -> tuple[Structure, Target, list[Optimum]]:
    """The structure with its nodes chosen, the target on those nodes, and its maxima.

    ``allowed`` is the error at the best. At ``DRAWS_MARGIN``, the nodes also suit a sampler.
    """
    settings = replace(settings, subject_order=structure.subject_order)
    spec = structure.spec
    if not spec.random or spec.nodes:  # The user's nodes are one even grid, in every calculation.
        target = Target(structure.distinct, prior, engine, local_cores(settings.workers))
        return structure, target, search(structure.parameters, target, settings)
    searching = NodeSearch(
        parameters=structure.parameters,
        problem=structure.distinct,
        prior=prior,
        settings=settings,
        engine=engine,
        allowed=_ROUGH if settings.rough else allowed,
    )
    found = searching.run()
    if allowed <= DRAWS_MARGIN:
        found = searching.for_sampling(found)
    assert found.plan is not None
    return structure.with_nodes(found.plan, found.target.problem), found.target, found.optima


def with_nodes_for_graph(structure: Structure, custom: CustomPriors) -> Structure:
    """The structure for a PyMC model, whose nodes are fixed when it is built.

    An intercept's nodes cover the prior. With slopes that would take too many, so a search under the
    model's priors places them around the posterior's mode.
    """
    parameters = structure.parameters
    if parameters.space.nodes.n_effects < 2 or structure.spec.nodes:
        return structure
    prior = make_prior(parameters, custom, jacobian=True)
    settings = Settings("map", default_starts(parameters), seed=0, workers=1, race=True)
    with one_blas_thread():
        return search_with_nodes(structure, prior, "fused", settings, DRAWS_MARGIN)[0]


def likelihood_anywhere(structure: Structure, engine: str) -> ValueAndGradient:
    """The likelihood of a model that has not been fitted, for parameters that could be anywhere.

    With slopes, the fused engine places the nodes anew at each call, unless the user chose them.
    """
    nodes = structure.problem.space.nodes
    if nodes.n_effects < 2 or engine != "fused" or structure.spec.nodes:
        return make_likelihood(structure.problem, engine)
    placed = replace(nodes, placed_count=_ANYWHERE_COUNT[nodes.n_effects])

    def evaluate(values: Floats) -> tuple[float, Floats]:
        problem = NodePlan(placed, values[None], drift=0.0).place(structure.distinct)
        return make_likelihood(problem, engine)(values)

    return evaluate
