"""NUTS through nutpie, on coordinates in which the posterior is nearly uncorrelated.

A *root* R defines them: the point is R times the sampler's position. The caller's root comes from the
modes' curvature, averaged over the states, and is safe wherever states swap or overlap. A long
warm-up spends most of its steps on short, cheap trajectories, and fits a closer root to those. If the
chains then diverge, they are run again with the safe one.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayeslm import compat
from bayeslm.inference.log_density import ValueAndGradient
from bayeslm.inference.sampling.nuts import (
    NutsSettings,
    Trace,
    joined_chains,
    sampler_statistics,
    workers_for,
)
from bayeslm.running.parallel import Workers, run_all
from bayeslm.running.progress import SharedCounter, shared_progress
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.arrays import Floats

_FULL_DEPTH = 10  # A trajectory doubles at most this often.
_EXPLORING_DEPTH = 3
_EXPLORING_ACCEPT = 0.8
_LAST_SHARE = 0.2  # of the warm-up, which tunes the step size for the draws
_FEWEST_LAST = 150
_FEWEST_EXPLORING = 100
_DRAWS_PER_COORDINATE = 5  # that it takes to fit a root


@dataclass(frozen=True, eq=False)
class _Run:
    """One run of nutpie for each chain, because it cannot be told which chain starts where."""

    target: ValueAndGradient
    root: Floats
    tune: int
    draws: int
    target_accept: float
    seed: int
    depth: int = _FULL_DEPTH
    counter: SharedCounter = SharedCounter(None)

    def __call__(self, numbered_start: tuple[int, Floats]) -> Trace:
        compat.arviz()
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        chain, start = numbered_start
        root = self.root
        target = self.target
        target(start)  # Compile here, where an error or Ctrl-C can be seen.
        tick = self.counter.ticker(chain)

        def log_density(position: Floats) -> tuple[float, Floats]:
            value, gradient = target(root.dot(position))
            return value, gradient.dot(root)

        def record(position: Floats) -> dict[str, Floats]:
            tick()
            return {"point": root.dot(position)}

        model = from_pyfunc(
            ndim=len(start),
            make_logp_fn=lambda: log_density,
            make_expand_fn=lambda *_: record,
            expanded_dtypes=[np.dtype("float64")],
            expanded_shapes=[start.shape],
            expanded_names=["point"],
            make_initial_point_fn=lambda _: np.linalg.solve(root, start),
        )
        # On Ctrl-C a blocking call returns the draws so far, as if all were well.
        sampler = nutpie.sample(
            model,
            draws=self.draws,
            tune=self.tune,
            chains=1,
            cores=1,
            seed=int(stream(self.seed, Stream.NUTS, chain).integers(2**63)),
            target_accept=self.target_accept,
            maxdepth=self.depth,
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        try:
            idata = sampler.wait()
        except KeyboardInterrupt:
            sampler.cancel()
            raise
        points = compat.group(idata, "posterior")["point"].to_numpy()
        return Trace(points, sampler_statistics(idata))

    def from_starts(self, starts: list[Floats], workers: Workers, label: str | None) -> Trace:
        """A chain from each start, with a progress bar if there is a label."""
        with shared_progress(label, len(starts), self.tune + self.draws) as counter:
            traces = run_all(replace(self, counter=counter), list(enumerate(starts)), workers)
        return joined_chains(traces)


def _matrix_power(matrix: Floats, power: float) -> Floats:
    eigenvalues, axes = np.linalg.eigh(matrix)
    return axes * eigenvalues**power @ axes.T


def fitted_root(target: ValueAndGradient, points: Floats, root: Floats) -> Floats:
    """The root under which some draws (n, size) and their gradients have the same covariance.

    For a normal posterior that makes the coordinates exactly independent, even from few and
    correlated draws. A little weight stays with the earlier ``root``.
    """
    positions = np.linalg.solve(root, points.T)
    gradients = (np.array([target(point)[1] for point in points]) @ root).T
    weight = 5 / len(points) * np.eye(len(root))
    of_positions = np.cov(positions) + weight
    of_gradients = np.cov(gradients) + weight
    # The matrix geometric mean of the first and the inverse of the second.
    half = _matrix_power(of_gradients, 0.5)
    inverse_half = np.linalg.inv(half)
    covariance = inverse_half @ _matrix_power(half @ of_positions @ half, 0.5) @ inverse_half
    return root @ _matrix_power(covariance, 0.5)


def run_nutpie(
    target: ValueAndGradient, starts: list[Floats], root: Floats, settings: NutsSettings
) -> Trace:
    """A chain from each start. ``root @ root.T`` is a safe guess at the posterior's covariance."""
    workers = workers_for(target, starts[0], settings)

    def chains(run: _Run, starts: list[Floats], label: str) -> Trace:
        return run.from_starts(starts, workers, label if settings.progress else None)

    safe = _Run(
        target=target,
        root=root,
        tune=settings.tune,
        draws=settings.draws,
        target_accept=settings.target_accept,
        seed=settings.seed,
    )
    n_last = max(round(_LAST_SHARE * settings.tune), _FEWEST_LAST)
    n_exploring = settings.tune - n_last
    n_kept = 3 * n_exploring // 4
    if n_exploring < _FEWEST_EXPLORING or n_kept * len(starts) < _DRAWS_PER_COORDINATE * len(root):
        return chains(safe, starts, "Sampling")

    exploring = replace(
        safe,
        tune=n_exploring - n_kept,
        draws=n_kept,
        target_accept=_EXPLORING_ACCEPT,
        depth=_EXPLORING_DEPTH,
        seed=int(stream(settings.seed, Stream.WARM_UP).integers(2**31)),
    )
    explored = chains(exploring, starts, "Warming up").points
    ends = list(explored[:, -1])
    with np.errstate(all="ignore"):
        closer = fitted_root(target, explored[:, ::2].reshape(-1, len(root)), root)
    if np.isfinite(closer).all():
        trace = chains(replace(safe, root=closer, tune=n_last), ends, "Sampling")
        if not trace.statistics["diverging"].any():
            return trace
    # A posterior this hard needs longer to tune than an easy one.
    n_again = min(settings.tune, 2 * n_last)
    return chains(replace(safe, tune=n_again), ends, "Sampling again, more carefully")
