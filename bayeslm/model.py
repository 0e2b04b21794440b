"""The front door: a model bound to its data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.assembly.packing import pack
from bayeslm.assembly.simulated_frame import simulate_frame
from bayeslm.assembly.structure import Structure
from bayeslm.bayes.priors import Priors
from bayeslm.data.preparation import Prepared, prepare
from bayeslm.data.spec import INTERNAL, ON_DROPOUT_TIME, SETTINGS, Specification
from bayeslm.errors import InputError, check_choice, check_count, check_kind, warn_all
from bayeslm.inference.log_density import ENGINES, make_likelihood, make_prior
from bayeslm.inference.maximum.em import LONG_TOLERANCE, check_tolerance
from bayeslm.inference.maximum.estimation import METHODS, estimate
from bayeslm.inference.maximum.search import Settings
from bayeslm.inference.maximum.starts import default_starts
from bayeslm.inference.sampling.nuts import NutsSettings
from bayeslm.inference.sampling.own_draws import sample_from
from bayeslm.inference.sampling.posterior_sample import sample_posterior
from bayeslm.results.base import Result
from bayeslm.results.derived import decoding
from bayeslm.results.fit import Fit
from bayeslm.results.posterior import Posterior
from bayeslm.results.presentation.describe import model_lines, model_title
from bayeslm.results.presentation.summary import Summary
from bayeslm.results.provenance import Provenance, installed_versions
from bayeslm.running.parallel import Workers
from bayeslm.running.seeds import resolve_seed, stream
from bayeslm.type_names.aliases import (
    CustomPriors,
    Frame,
    InferenceData,
    Label,
    Options,
    Params,
    PyMCModel,
    Seed,
    Tensor,
)
from bayeslm.type_names.arrays import Floats


class LatentMarkov:
    """A GLM whose random effects follow a hidden Markov chain that depends on the dropout time S.

    Parameters
    ----------
    formula
        ``"response ~ terms"``, or a list of them for several responses on one chain. ``family``,
        ``link``, ``varying``, ``dispersion`` and ``trials`` then take one value or a list. The terms
        can include ``lag(response)``, and a response that is listed earlier.
    data
        A pandas or Polars frame in long format.
    subject, time
        The columns that identify a visit.
    states
        The number of hidden states, J. One state is a plain GLM.
    family, link
        The response distribution, and its link if not the usual one.
    varying
        The terms whose coefficients differ by state.
    dispersion
        ``"shared"``, or ``"state"`` for one in each state.
    trials
        The column with the number of trials of a binomial response.
    initial, transition
        Formulas for the logits of the first state and of each move. ``transition=None`` keeps each
        subject in one state. With ``hazard`` or ``classes``, the default is ``"1"``.
    occasions
        The planned times in order, ``"sequence"`` to number each subject's visits, or
        ``"continuous"`` for a chain in real time, where ``transition`` gives log intensities.
    dropout
        A column to use as S, in place of the position of the last response.
    weights
        A column that says how many times each subject counts.
    missing
        ``"drop"`` treats a visit with a missing covariate as unobserved. By default it is an error.
    hazard, censored
        A formula for the dropout hazard, whose intercept differs by state: the joint model.
        ``censored`` is a yes-or-no column that marks follow-up that ended by design.
    order
        2 lets a move depend on the last two states.
    classes, membership
        The number of time-constant classes that shift the intercept, and their formula.
    forbidden, absorbing
        (from, to) moves that cannot happen, and states that cannot be left.
    wide
        The response's columns in time order, where a wide frame's names do not give it.
    constant
        Columns whose value is given once for each subject, and holds in all their rows.
    sampling_weights
        A column of survey weights for subjects. Standard errors are then sandwich ones.
    fixed
        Values at which to hold parameters, by their names in ``estimates()``.
    exit_reason, exit_time, terminal
        A column that says why each subject left, and is empty for censoring; in continuous time,
        a column with the time of that; and the reasons after which no response exists.
    random, nodes
        ``"1"`` adds a normal intercept for each subject. A fit chooses how many nodes integrate
        it, unless ``nodes`` says.
    priors
        PyMC distributions by block, such as ``{"coef": pm.Normal.dist(0, 1)}``.
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Frame,
        *,
        subject: str,
        time: str,
        states: int,
        family: str | Sequence[str] = "bernoulli",
        link: str | Sequence[str | None] | None = None,
        varying: str | Sequence[str] = "1",
        dispersion: str | Sequence[str] = "shared",
        trials: str | Sequence[str | None] | None = None,
        initial: str = ON_DROPOUT_TIME,
        transition: str | None = ON_DROPOUT_TIME,
        occasions: str | Sequence[Label] | None = None,
        dropout: str | None = None,
        weights: str | None = None,
        missing: str = "error",
        hazard: str | None = None,
        censored: str | None = None,
        order: int = 1,
        classes: int = 1,
        membership: str = ON_DROPOUT_TIME,
        forbidden: Sequence[tuple[int, int]] = (),
        absorbing: Sequence[int] = (),
        wide: Sequence[str] = (),
        constant: Sequence[str] = (),
        sampling_weights: str | None = None,
        fixed: Mapping[str, float] | None = None,
        exit_reason: str | None = None,
        exit_time: str | None = None,
        terminal: Sequence[Label] = (),
        random: str | None = None,
        nodes: int | None = None,
        priors: CustomPriors | None = None,
    ) -> None:
        settings = {name: value for name, value in locals().items() if name in SETTINGS}
        self._bind(settings, prepare(Specification(**settings), data), priors)

    def _bind(self, settings: Options, prepared: Prepared, priors: CustomPriors | None) -> None:
        # As given, so that a default stays one when another argument is replaced.
        self._arguments: Options = settings | {"data": prepared.frame, "priors": priors}
        self._structure = Structure(prepared)
        self._priors = Priors(self._structure.parameters, priors)
        warn_all(self._structure.warnings)

    @classmethod
    def from_prepared(
        cls, settings: Options, prepared: Prepared, priors: CustomPriors | None = None
    ) -> "LatentMarkov":
        """For a caller inside the package that has prepared the data already."""
        model = cls.__new__(cls)
        model._bind(
            {name: settings.get(name, SETTINGS[name]) for name in SETTINGS}, prepared, priors
        )
        return model

    def replace(self, **changes: Any) -> "LatentMarkov":
        """A new model with some arguments changed."""
        for name in changes:
            check_choice("argument", name, self._arguments)
        settings = self._arguments | changes
        data, priors = settings.pop("data"), settings.pop("priors")
        rules = {name: getattr(self._structure.spec, name) for name in INTERNAL}
        model = LatentMarkov.__new__(LatentMarkov)
        model._bind(settings, prepare(Specification(**settings, **rules), data), priors)
        return model

    @property
    def structure(self) -> Structure:
        return self._structure

    @property
    def priors(self) -> Priors:
        return self._priors

    @property
    def n_params(self) -> int:
        return self._structure.n_params

    @property
    def parameter_names(self) -> list[str]:
        """The elements of ``theta``, in order."""
        return list(self._structure.parameters.theta_names)

    @property
    def dropout_time(self) -> pd.Series:
        """S for each subject."""
        panel = self._structure.panel
        return pd.Series(
            panel.dropout_time, index=panel.subjects.rename(panel.subject), name="S", copy=True
        )

    @cached_property
    def pymc_model(self) -> PyMCModel:
        """``to_pymc()``, made once. What you add to it does not affect ``fit`` or ``sample``."""
        return self.to_pymc()

    def to_pymc(
        self, priors: str = "default", engine: str = "scan", start: Params = None
    ) -> PyMCModel:
        """A new ``pm.Model``, under this model's priors or under ``"flat"`` ones.

        It starts with the states apart, or at ``start``: a fit, or parameters as for ``pack``.
        """
        check_choice("priors", priors, ("default", "flat"))
        check_choice("engine", engine, ENGINES)
        values = None if start is None else self._values(start)
        compat.arviz()
        from bayeslm.bayes.pymc_model import build_pymc_model

        return build_pymc_model(
            self._structure, self._priors.custom, engine, priors == "flat", values
        )

    def observe(self, *, engine: str = "scan", start: Params = None, **blocks: Tensor) -> Tensor:
        """Add the responses to the ``pm.Model`` that is open, and return their variable.

        Each keyword gives a block as an expression of your own, on the scale of ``priors``. The
        other blocks get their priors, which start as for ``to_pymc``.
        """
        check_choice("engine", engine, ENGINES)
        for name in blocks:
            check_choice("block", name, self._structure.parameters.blocks)
        values = None if start is None else self._values(start)
        compat.arviz()
        from bayeslm.bayes.pymc_model import add_to_model

        return add_to_model(self._structure, self._priors.custom, engine, blocks, start=values)

    def posterior(
        self, idata: InferenceData, *, relabel: bool = True, seed: Seed = None
    ) -> Posterior:
        """A ``Posterior`` from ``pm.sample`` on a model made with ``observe`` or ``to_pymc``.

        Pass ``relabel=False`` if your priors tell the states apart. ``seed`` is for its later draws.
        """
        sample = sample_from(self._structure, idata, relabel)
        chains, draws = sample.theta.shape[:2]
        settings = {
            "draws": draws,
            "chains": chains,
            "sampler": "your own",
            "custom_priors": ["all"],
        }
        priors = [["all", "all", "those of your PyMC model"]]
        provenance = Provenance("nuts", resolve_seed(seed), settings, priors, installed_versions())
        posterior = Posterior(self._structure, provenance, sample)
        warn_all(posterior.warnings[len(self._structure.warnings) :])
        return posterior

    def pack(self, params: Params) -> Floats:
        """``theta`` from a result, or a dict of reported values by block or by parameter name."""
        if isinstance(params, Result):
            params = params.reported
        return pack(self._structure.parameters, params)

    def _values(self, params: Params) -> Floats:
        return self._structure.parameters.values(self.pack(params))

    def log_likelihood_function(
        self, engine: str = "fused"
    ) -> Callable[[Floats], tuple[float, Floats]]:
        """``f(theta) -> (log-likelihood, gradient)``, with ``theta`` as in ``parameter_names``."""
        likelihood = make_likelihood(self._structure.problem, engine)
        jacobian = self._structure.parameters.values(np.eye(self.n_params))

        def evaluate(theta: Floats) -> tuple[float, Floats]:
            if len(theta) != len(jacobian):
                raise InputError(f"theta must have {len(jacobian)} elements, not {len(theta)}.")
            value, gradient = likelihood(np.dot(theta, jacobian))
            return value, jacobian.dot(gradient)

        return evaluate

    def _provenance(self, method: str, seed: int, settings: Options) -> Provenance:
        bayesian = method in ("map", "nuts")
        priors = self._priors.to_frame().to_numpy().tolist() if bayesian else []
        custom = {"custom_priors": list(self._priors.custom)} if bayesian else {}
        return Provenance(method, seed, settings | custom, priors, installed_versions())

    def fit(
        self,
        method: str = "ml",
        *,
        starts: int | None = None,
        start: Params = None,
        seed: Seed = None,
        engine: str = "fused",
        finish: bool = True,
        tolerance: float | None = None,
        se: str | None = None,
        fixed: Mapping[str, float] | None = None,
        workers: Workers = None,
        progress: bool = True,
    ) -> Fit:
        """Search for the best maximum from many random starts.

        ``method`` is ``"ml"`` (flat priors), ``"map"`` (under ``priors``) or ``"em"`` (the paper's
        algorithm; ``finish=False`` stops it at ``tolerance``, by default the paper's). ``start`` is
        a point of your own, or a list of them, tried as well; with ``starts=0``, alone.
        ``se="robust"`` gives sandwich errors by subject. ``fixed`` adds to the model's own.
        ``workers`` is a number of processes or a Dask client.
        """
        if fixed:
            options = {
                name: value for name, value in locals().items() if name not in ("self", "fixed")
            }
            return self.replace(fixed=dict(self._structure.spec.fixed) | dict(fixed)).fit(**options)
        spec = self._structure.spec
        se = se or ("robust" if spec.sampling_weights else "model")
        check_choice("se", se, ("robust",) if spec.sampling_weights else ("model", "robust"))
        beyond_em = {
            "fixed": spec.fixed,
            "random": spec.random,
            "occasions='continuous'": spec.continuous,
        }
        for option, used in beyond_em.items():
            if used and method == "em":
                raise InputError(f"{option} is not supported with method 'em'. Use 'ml'.")
        if method == "nuts":
            raise InputError("fit() finds a point estimate. For NUTS, call sample().")
        check_choice("method", method, METHODS)
        check_choice("engine", engine, ENGINES)
        check_kind("finish", finish, bool, "true or false")
        check_tolerance(tolerance, method)
        several = isinstance(start, list) and not all(map(np.isscalar, start))
        given = tuple(map(self._values, start if several else [] if start is None else [start]))
        race = starts is None
        starts = default_starts(self._structure.parameters) if starts is None else starts
        check_count("starts", starts, least=0 if given else 1)
        settings = Settings(
            method,
            int(starts),
            resolve_seed(seed),
            finish,
            given,
            workers,
            progress,
            tolerance or LONG_TOLERANCE,
            race=race,
        )
        fit = self.searched(settings, engine, se)
        warn_all(fit.warnings[len(self._structure.warnings) :])
        return fit

    def searched(self, settings: Settings, engine: str = "fused", se: str | None = None) -> Fit:
        """``fit``, for a caller inside the package that has its settings ready, and gives the warnings."""
        self._structure.check_estimable()
        method, finish = settings.method, settings.finish
        se = se or ("robust" if self._structure.spec.sampling_weights else "model")
        structure, found = estimate(
            self._structure, self._priors.custom, engine, settings, se == "robust"
        )
        if self._priors.custom and method != "map":
            found.warnings.append(
                f"method='{method}' ignores the priors. Try method='map' or sample()."
            )
        found = replace(found, warnings=self._structure.warnings + found.warnings)
        provenance = self._provenance(
            method,
            settings.seed,
            {"starts": settings.starts, "engine": engine, "finish": finish, "se": se}
            | ({"tolerance": settings.tolerance} if method == "em" else {}),
        )
        return Fit(structure, provenance, found, self._priors.custom)

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        target_accept: float = 0.9,
        engine: str = "fused",
        sampler: str = "nutpie",
        starts: int | None = None,
        workers: Workers = None,
        progress: bool = True,
        diagnose: bool = True,
    ) -> Posterior:
        """Sample the posterior with NUTS.

        Chains begin at the good modes that a search from ``starts`` random points finds.
        ``diagnose=False`` puts off the diagnostics until they are asked for.
        """
        check_choice("engine", engine, ENGINES)
        if starts is not None:
            check_count("starts", starts)
        settings = NutsSettings(
            draws, tune, chains, target_accept, sampler, resolve_seed(seed), workers, progress
        )
        settings.check(self.n_params)
        self._priors.refuse_flat(everywhere=False)
        if self._structure.spec.sampling_weights:
            raise InputError(
                "sample is not supported with sampling_weights: a weighted likelihood gives no "
                "posterior. Use fit()."
            )
        self._structure.check_estimable()
        structure, sample = sample_posterior(
            self._structure, self._priors.custom, engine, settings, starts
        )
        recorded = {
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "target_accept": target_accept,
            "engine": engine,
            "sampler": sampler,
        }
        posterior = Posterior(structure, self._provenance("nuts", settings.seed, recorded), sample)
        if diagnose:
            warn_all(posterior.warnings[len(self._structure.warnings) :])
        return posterior

    def sample_prior(self, draws: int = 500, seed: Seed = None) -> InferenceData:
        """Parameters and responses drawn from the priors alone, as ArviZ takes them."""
        from bayeslm.results.derived.idata import prior_predictive

        check_count("draws", draws)
        self._priors.refuse_flat(everywhere=True)
        rng = stream(seed)
        values = make_prior(self._structure.parameters, self._priors.custom).draw(draws, rng)
        return prior_predictive(self._structure, values, rng)

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """New responses, with their true states, on this design. ``params`` is as for ``pack``."""
        return simulate_frame(self._structure, self._values(params), stream(seed))

    def decode(self, params: Params, method: str = "local") -> pd.DataFrame:
        """As ``Fit.decode``, at parameters of your choice."""
        structure, values = self._structure, self._values(params)
        return decoding.decode(structure, structure.panel, values[None], values, method)

    def __getstate__(self) -> Options:
        return {name: value for name, value in vars(self).items() if name != "pymc_model"}

    def _repr_html_(self) -> str:
        return Summary(
            model_title(self._structure), model_lines(self._structure), [], self._structure.warnings
        )._repr_html_()

    def __repr__(self) -> str:
        return "\n".join([model_title(self._structure), *model_lines(self._structure)])
