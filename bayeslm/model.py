"""The front door: a model bound to its data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslm import compat
from bayeslm.assembly.packing import pack
from bayeslm.assembly.structure import Structure
from bayeslm.bayes.priors import Priors
from bayeslm.data.chosen_terms import ChosenTerms
from bayeslm.data.preparation import Prepared, prepare
from bayeslm.data.spec import INTERNAL, ON_DROPOUT_TIME, SETTINGS, Specification
from bayeslm.errors import Caution, InputError, check_choice, check_count, check_kind, warn_all
from bayeslm.forecast.first_states import first_state_warnings
from bayeslm.forecast.simulated_frame import simulate_frame
from bayeslm.help_text import HidesInternals, documented
from bayeslm.inference.log_density import ENGINES, make_prior
from bayeslm.inference.maximum.em import LONG_TOLERANCE, check_tolerance
from bayeslm.inference.maximum.estimation import METHODS, estimate
from bayeslm.inference.maximum.quadrature import likelihood_anywhere, with_nodes_for_graph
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


@documented()
class LatentMarkov(HidesInternals):
    """A GLM whose random effects follow a hidden Markov chain that depends on the dropout time S.

    For subject i at occasion t, in the hidden state j::

        g(E[y_it | state j]) = x1_it' beta + x2_it' u_j      formula, varying
        P(first state = j)   = softmax_j(z_i' gamma_j)       initial
        P(k -> j)            = softmax_j(w_it' phi_kj)       transition

    A model never changes. ``fit`` and ``sample`` estimate it, and ``replace`` makes another.

    Parameters
    ----------
    formula : str or list of str
        ``"response ~ terms"``, or a list of them for several responses on one chain. ``family``,
        ``link``, ``varying``, ``dispersion`` and ``trials`` then take one value or a list. The
        terms can include ``lag(response)``, and a response that is listed earlier.
    {data}
    {subject}
    {time}
    states : int
        The number of hidden states, J. One state is a plain GLM.
    family : str or list of str, default "bernoulli"
        The distribution of the response: ``"bernoulli"``, ``"binomial"``, ``"poisson"``,
        ``"negative_binomial"``, ``"gaussian"``, ``"student_t"``, ``"gamma"``, ``"ordinal"`` or
        ``"categorical"``; or ``"state"`` for a response that names the state, in the order of its
        levels.
    link : str or list of str, optional
        ``"logit"``, ``"probit"`` or ``"cloglog"``, where the family has a choice.
    varying : str or list of str, default "1"
        The terms whose coefficients differ by state.
    dispersion : {"shared", "state"} or a list of them
        Whether the states share one sd, size or shape, or each has its own.
    trials : str or list of str, optional
        The column with the number of trials of a binomial response.
    initial : str, default "S"
        The formula for the logits of the first state. With ``hazard`` or ``classes``, the default
        is ``"1"``.
    transition : str, dict or None, default "S"
        The formula for the logits of each move, with the same default as ``initial``. ``None``
        keeps each subject in one state. ``{(1, 2): "sex"}`` gives terms to chosen moves only.
    occasions : list, "sequence" or "continuous", optional
        The planned times in order; ``"sequence"`` to number each subject's visits; or
        ``"continuous"`` for a chain in real time, where ``transition`` gives log intensities. By
        default, the occasions are the distinct times in the data.
    dropout : str, optional
        A column to use as S, in place of the position of the last response.
    weights : str, optional
        A column that says how many times each subject counts.
    missing : str, default "error"
        What an empty covariate does. ``"drop"`` leaves out the responses that need it, and
        ``"carry"`` gives it the subject's last value.
    hazard : str or dict, optional
        A formula for the hazard of leaving, whose intercept differs by state: the joint model.
        ``{(1, "death"): "sex"}`` gives terms to chosen states and reasons only.
    censored : str, optional
        With ``hazard``, a yes-or-no column that marks follow-up that ended by design.
    order : {1, 2}
        How many past states a move depends on.
    classes : int, default 1
        The number of time-constant classes that shift the intercept.
    membership : str, default "S"
        The formula for the logits of those classes.
    forbidden : list of (int, int)
        The moves that cannot happen, as (from, to). States are numbered from 1. With a hazard,
        ``(1, "death")`` forbids that exit from state 1.
    absorbing : list of int
        The states that cannot be left.
    wide : list of str
        The response's columns in time order, where a wide frame's names do not give it.
    constant : list of str
        Columns whose value is given once for each subject, and holds in all their rows.
    sampling_weights : str, optional
        A column of survey weights for subjects. Standard errors are then sandwich ones.
    fixed : dict, optional
        Values at which to hold parameters, by their names in ``estimates()``.
    exit_reason : str, optional
        A column that says why each subject left, and is empty for censoring.
    exit_time : str, optional
        A column with the time of the exit or of the censoring. On a grid, only the second is used.
    breaks : list of float, optional
        In continuous time, the times at which terms in time change, in place of those that are found.
    origin : float or "entry", optional
        In continuous time, when everybody's chain starts. Survival until a later entry is then
        conditioned on. By default each chain starts at its subject's entry, unless a random effect
        meets terminal exits: then all start at the earliest entry.
    terminal : list
        The reasons after which no response exists, such as ``["death"]``. With ``family="state"``
        and no ``exit_reason``, they are values of the response, and their rows are the exits.
    random : bool or str, optional
        ``True`` or ``"1"`` adds a normal intercept for each subject. ``"1 + years"`` adds a slope
        too, which is correlated with it. There can be two slopes. Each has a loading in the hazard.
    nodes : int, optional
        The number of evenly spaced quadrature nodes for each random effect, which all subjects
        share. By default, a fit places as many as it needs on each subject's own data.
    misclassified : list of (int, int)
        With ``family="state"``, the (true, recorded) pairs that can happen. The formula's terms act
        on their log odds against a right record.
    known : str, optional
        With ``misclassified``, a yes-or-no column that marks the records which are surely right.
    ambiguous : dict, optional
        With ``family="state"``, codes for "one of these states", such as ``{99: [2, 3]}``.
    first_states : list of int
        Where subjects can start. By default anywhere, or with observed states where anybody does.
    equal : list of lists of str
        Groups of parameters that share a value, by their names in ``estimates()``.
    priors : dict, optional
        PyMC distributions by block or by term, such as ``{"coef": pm.Normal.dist(0, 1)}`` or
        ``{"age": pm.Normal.dist(0, 0.1)}``. A term of the chain is named like ``"transition:age"``.

    Examples
    --------
    {example fit}
    >>> fit.coef.index.tolist()
    ['arm[T.drug]', 'base']
    """

    _internal = ("stopping_at_gaps", "from_prepared", "searched", "structure")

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
        transition: str | Mapping[Any, str] | None = ON_DROPOUT_TIME,
        occasions: str | Sequence[Label] | None = None,
        dropout: str | None = None,
        weights: str | None = None,
        missing: str = "error",
        hazard: str | Mapping[Any, str] | None = None,
        censored: str | None = None,
        order: int = 1,
        classes: int = 1,
        membership: str = ON_DROPOUT_TIME,
        forbidden: Sequence[tuple[int, Label]] = (),
        absorbing: Sequence[int] = (),
        wide: Sequence[str] = (),
        constant: Sequence[str] = (),
        sampling_weights: str | None = None,
        fixed: Mapping[str, float] | None = None,
        exit_reason: str | None = None,
        exit_time: str | None = None,
        terminal: Sequence[Label] = (),
        random: str | bool | None = None,
        nodes: int | None = None,
        breaks: Sequence[float] | None = None,
        origin: float | str | None = None,
        misclassified: Sequence[tuple[int, int]] = (),
        known: str | None = None,
        ambiguous: Mapping[Label, Sequence[int]] | None = None,
        first_states: Sequence[int] = (),
        equal: Sequence[Sequence[str]] = (),
        priors: CustomPriors | None = None,
    ) -> None:
        arguments = locals()
        settings = {name: arguments[name] for name in SETTINGS}
        self._bind(settings, prepare(Specification(**settings), data), priors)

    def _bind(self, settings: Options, prepared: Prepared, priors: CustomPriors | None) -> None:
        """Attach the prepared data and the priors, and give the warnings about them."""
        # As given, so that a default stays one when another argument is replaced.
        self._arguments: Options = settings | {"data": prepared.frame, "priors": priors}
        self._structure = Structure(prepared)
        self._priors = Priors(self._structure.parameters, priors)
        warn_all(self._structure.warnings)

    @classmethod
    def from_prepared(
        cls, settings: Options, prepared: Prepared, priors: CustomPriors | None = None
    ) -> "LatentMarkov":
        """A model, for a caller inside the package that has prepared the data already."""
        complete = {name: settings.get(name, default) for name, default in SETTINGS.items()}
        model = cls.__new__(cls)
        model._bind(complete, prepared, priors)
        return model

    def stopping_at_gaps(self) -> "LatentMarkov":
        """The same model, whose variants under a lag all have the same responses in their likelihoods."""
        prepared = self._structure.prepared
        spec = replace(prepared.spec, stops_at_gaps=True)
        prepared = replace(prepared, spec=spec)
        return LatentMarkov.from_prepared(self._arguments, prepared, self._priors.custom)

    def replace(self, **changes: Any) -> "LatentMarkov":
        """A new model with some arguments changed.

        Parameters
        ----------
        **changes
            Any arguments of ``LatentMarkov``, ``data`` and ``priors`` among them.

        Returns
        -------
        LatentMarkov

        Examples
        --------
        {example model}
        >>> ignorable = model.replace(initial="1", transition="1")
        >>> model.n_params - ignorable.n_params
        3
        """
        for name in changes:
            check_choice("argument", name, self._arguments)
        settings = self._arguments | changes
        data = settings.pop("data")
        priors = settings.pop("priors")
        edition_rules = {name: getattr(self._structure.spec, name) for name in INTERNAL}
        spec = Specification(**settings, **edition_rules)
        model = LatentMarkov.__new__(LatentMarkov)
        model._bind(settings, prepare(spec, data), priors)
        return model

    @property
    def structure(self) -> Structure:
        """The design matrices, parameters and likelihood that the rest of the package works on."""
        return self._structure

    @property
    def priors(self) -> Priors:
        """The priors of every block of parameters. Print them, or call ``to_frame()``."""
        return self._priors

    @property
    def n_params(self) -> int:
        """The number of parameters, which is the length of ``theta``."""
        return self._structure.n_params

    @property
    def parameter_names(self) -> list[str]:
        """The names of the elements of ``theta``, in order."""
        return list(self._structure.parameters.theta_names)

    @property
    def dropout_time(self) -> pd.Series:
        """S for each subject."""
        panel = self._structure.panel
        subjects = panel.subjects.rename(panel.subject)
        return pd.Series(panel.dropout_time, index=subjects, name="S", copy=True)

    @cached_property
    def pymc_model(self) -> PyMCModel:
        """``to_pymc()``, made once. What you add to it does not affect ``fit`` or ``sample``."""
        return self.to_pymc()

    def to_pymc(
        self, priors: str = "default", engine: str = "scan", start: Params = None
    ) -> PyMCModel:
        """A new PyMC model, to extend or to sample as you like.

        Parameters
        ----------
        priors : {"default", "flat"}
            Whether it has this model's priors, or flat ones.
        engine : {"scan", "fused"}
            What computes the likelihood: a PyTensor graph, or compiled kernels.
        start : Fit, array or dict, optional
            Its initial point, as ``pack`` takes it. By default the states start apart.

        Returns
        -------
        pymc.Model

        Examples
        --------
        {example model}
        >>> "coef" in model.to_pymc(engine="fused").named_vars
        True
        """
        check_choice("priors", priors, ("default", "flat"))
        check_choice("engine", engine, ENGINES)
        values = None if start is None else self._values(start)
        compat.arviz()
        from bayeslm.bayes.pymc_model import build_pymc_model

        is_flat = priors == "flat"
        structure, values = self._for_pymc(values)
        return build_pymc_model(structure, self._priors.custom, engine, is_flat, values)

    def observe(self, *, engine: str = "scan", start: Params = None, **blocks: Tensor) -> Tensor:
        """Add the responses to the PyMC model that is open.

        Parameters
        ----------
        engine : {"scan", "fused"}
            What computes the likelihood: a PyTensor graph, or compiled kernels.
        start : Fit, array or dict, optional
            The initial point of the blocks that you do not give, as for ``to_pymc``.
        **blocks : tensor
            Blocks of parameters as expressions of your own, on the scale of ``priors``. The other
            blocks get their priors.

        Returns
        -------
        TensorVariable
            The observed variable.

        Examples
        --------
        {example model}
        >>> import pymc as pm
        >>> with pm.Model():
        ...     spread = pm.HalfNormal("spread", 2)
        ...     slopes = pm.Normal("slopes", 0, spread, shape=2)
        ...     responses = model.observe(coef=slopes, engine="fused")
        """
        check_choice("engine", engine, ENGINES)
        for name in blocks:
            check_choice("block", name, self._structure.parameters.blocks)
        values = None if start is None else self._values(start)
        compat.arviz()
        from bayeslm.bayes.pymc_model import add_to_model

        structure, values = self._for_pymc(values)
        return add_to_model(structure, self._priors.custom, engine, blocks, start=values)

    @cached_property
    def _graph_structure(self) -> Structure:
        return with_nodes_for_graph(self._structure, self._priors.custom)

    def _for_pymc(self, start: Floats | None) -> tuple[Structure, Floats | None]:
        """What a PyMC model is built on, and its start, which must be where its nodes are placed."""
        structure = self._graph_structure
        if start is None and structure.node_plan is not None:
            start = structure.node_plan.anchors[0]
        return structure, start

    def posterior(
        self, idata: InferenceData, *, relabel: bool = True, seed: Seed = None
    ) -> Posterior:
        """A ``Posterior`` from your own draws of a model made with ``observe`` or ``to_pymc``.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What ``pm.sample`` returned.
        relabel : bool, default True
            Whether to give the states the same labels in every draw. Pass ``False`` if your priors
            tell them apart.
        seed : int or numpy.random.Generator, optional
            For whatever the posterior draws later, such as predictions.

        Returns
        -------
        Posterior
            Your own variables are in its ``own_variables``, ``diagnostics``, summary and ``idata``.

        Examples
        --------
        {example fit}
        >>> import pymc as pm
        >>> with model.to_pymc(engine="fused", start=fit):
        ...     draws = pm.sample(20, tune=20, chains=1, random_seed=1, progressbar=False)
        >>> model.posterior(draws).coef.index.tolist()
        ['arm[T.drug]', 'base']
        """
        sample = sample_from(self._graph_structure, self.priors.custom, idata, relabel)
        chains, draws = sample.theta.shape[:2]
        provenance = Provenance(
            method="nuts",
            seed=resolve_seed(seed),
            settings={
                "draws": draws,
                "chains": chains,
                "sampler": "your own",
                "custom_priors": ["all"],
            },
            priors=[["all", "all", "those of your PyMC model"]],
            versions=installed_versions(),
        )
        posterior = Posterior(self._graph_structure, provenance, sample)
        warn_all(self._new_warnings(posterior))
        return posterior

    def _new_warnings(self, result: Result) -> list[str]:
        """A result's warnings, without the first ones, which this model gave when it was made."""
        return result.warnings[len(self._structure.warnings) :]

    def pack(self, params: Params) -> Floats:
        """``theta``: the parameters as one vector, with dispersions in logs.

        Parameters
        ----------
        {params}

        Returns
        -------
        ndarray
            An element for each of ``parameter_names``.

        Examples
        --------
        {example fit}
        >>> len(model.pack(fit)) == model.n_params
        True
        """
        if isinstance(params, Result):
            params = params.reported
        return pack(self._structure.parameters, params)

    def _values(self, params: Params) -> Floats:
        """The parameters as the likelihood takes them, with the reference logits filled in."""
        return self._structure.parameters.values(self.pack(params))

    def log_likelihood_function(
        self, engine: str = "fused"
    ) -> Callable[[Floats], tuple[float, Floats]]:
        """The log-likelihood as a function, for an optimiser or a sampler of your own.

        Parameters
        ----------
        {engine}

        Returns
        -------
        callable
            It takes ``theta``, in the order of ``parameter_names``, and returns the log-likelihood
            and its gradient.

        Examples
        --------
        {example fit}
        >>> loglik, gradient = model.log_likelihood_function()(fit.theta)
        >>> round(loglik, 4) == round(fit.loglik, 4)
        True
        """
        likelihood = likelihood_anywhere(self._structure, engine)
        jacobian = self._structure.parameters.values(np.eye(self.n_params))

        def evaluate(theta: Floats) -> tuple[float, Floats]:
            if len(theta) != len(jacobian):
                raise InputError(f"theta must have {len(jacobian)} elements, not {len(theta)}.")
            value, gradient = likelihood(np.dot(theta, jacobian))
            return value, jacobian.dot(gradient)

        return evaluate

    def _provenance(self, method: str, seed: int, settings: Options) -> Provenance:
        """The record of how a result is made. It lists the priors only if the method uses them."""
        priors = []
        if method in ("map", "nuts"):
            priors = self._priors.to_frame().to_numpy().tolist()
            settings = settings | {"custom_priors": list(self._priors.custom)}
        return Provenance(
            method=method,
            seed=seed,
            settings=settings,
            priors=priors,
            versions=installed_versions(),
        )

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
        """A point estimate: the best maximum that a search from many random starts finds.

        Parameters
        ----------
        method : {"ml", "map", "em"}
            Maximum likelihood, the posterior mode under ``priors``, or the paper's EM algorithm.
        starts : int, optional
            The number of random starts, each of which is followed to its maximum. By default the
            number grows with the states, and only the promising ones are finished.
        start : Fit, array, dict, or a list of them, optional
            Points of your own, as ``pack`` takes them. They are tried as well as the random ones,
            or alone with ``starts=0``.
        {seed}
        {engine}
        finish : bool, default True
            Whether EM ends with Newton steps. Otherwise it stops at ``tolerance``.
        tolerance : float, optional
            The relative change in the log-likelihood at which EM stops. The default is 1e-5.
        se : {"model", "robust"}, optional
            Standard errors from the observed information, or sandwich ones by subject. The default
            is ``"model"``, or ``"robust"`` with sampling weights.
        fixed : dict, optional
            Values at which to hold parameters, besides those that the model holds.
        {workers}
        {progress}

        Returns
        -------
        Fit
            Its ``summary()`` shows the estimates, and its ``warnings`` say what needs a look.

        Examples
        --------
        {example model}
        >>> fit = model.fit(starts=4, seed=1)
        >>> fit.converged
        True
        """
        model = self
        if fixed:
            model = self.replace(fixed=dict(self._structure.spec.fixed) | dict(fixed))
        spec = model.structure.spec
        se = _kind_of_standard_errors(spec, se)
        _check_method(spec, method)
        check_choice("engine", engine, ENGINES)
        check_kind("finish", finish, bool, "true or false")
        check_tolerance(tolerance, method)
        if method == "em" and not finish and model.structure.distinct.terms:
            raise InputError(
                "EM alone cannot allow for late entry, or for gaps under a lag. Use finish=True."
            )

        own_starts = tuple(model._values(point) for point in _listed_points(start))
        n_starts = default_starts(model.structure.parameters) if starts is None else starts
        check_count("starts", n_starts, least=0 if own_starts else 1)
        settings = Settings(
            method=method,
            starts=int(n_starts),
            seed=resolve_seed(seed),
            finish=finish,
            given=own_starts,
            workers=workers,
            progress=progress,
            tolerance=tolerance or LONG_TOLERANCE,
            race=starts is None,
        )
        fit = model.searched(settings, engine, se)
        warn_all(model._new_warnings(fit))
        return fit

    def searched(self, settings: Settings, engine: str = "fused", se: str | None = None) -> Fit:
        """``fit``, for a caller inside the package that has its settings and gives the warnings."""
        self._structure.check_estimable()
        method = settings.method
        se = _kind_of_standard_errors(self._structure.spec, se)
        is_robust = se == "robust"
        structure, found = estimate(
            self._structure, self._priors.custom, engine, settings, is_robust
        )

        warnings = self._structure.warnings + found.warnings
        warnings += first_state_warnings(structure, structure.parameters.values(found.theta))
        if self._priors.custom and method != "map":
            sentence = f"method='{method}' ignores the priors. Try method='map' or sample()."
            warnings.append(Caution("priors_ignored", sentence))

        recorded = {
            "starts": settings.starts,
            "engine": engine,
            "finish": settings.finish,
            "se": se,
        }
        if method == "em":
            recorded["tolerance"] = settings.tolerance
        provenance = self._provenance(method, settings.seed, recorded)
        return Fit(structure, provenance, replace(found, warnings=warnings), self._priors.custom)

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
        """The posterior, sampled with NUTS from the good modes that a search finds.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws that each chain keeps.
        tune : int, default 1000
            The number of warm-up steps of each chain.
        chains : int, default 4
            The number of chains.
        {seed}
        target_accept : float, default 0.9
            The acceptance rate that sets the step size. Raise it if there are divergences.
        {engine}
        sampler : {"nutpie", "pymc"}
            Whose implementation of NUTS to run.
        starts : int, optional
            The number of random starts of the search for modes.
        {workers}
        {progress}
        diagnose : bool, default True
            ``False`` puts off the diagnostics, and their warnings, until they are asked for.

        Returns
        -------
        Posterior
            It has the tables of a ``Fit``, and ``idata`` for ArviZ.

        Examples
        --------
        {example posterior}
        >>> posterior.estimates().loc["base"]
        """
        check_choice("engine", engine, ENGINES)
        if starts is not None:
            check_count("starts", starts)
        settings = NutsSettings(
            draws=draws,
            tune=tune,
            chains=chains,
            target_accept=target_accept,
            sampler=sampler,
            seed=resolve_seed(seed),
            workers=workers,
            progress=progress,
        )
        settings.check(self.n_params)
        self._priors.refuse_flat(everywhere=False)
        self._priors.refuse_censored()
        if self._structure.spec.sampling_weights:
            raise InputError(
                "sample is not supported with sampling_weights: a weighted likelihood gives no "
                "posterior. Use fit()."
            )
        self._structure.check_estimable()
        recorded = {
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "target_accept": target_accept,
            "engine": engine,
            "sampler": sampler,
        }
        # Made first, so that nothing in it can fail once the draws are there.
        provenance = self._provenance("nuts", settings.seed, recorded)
        structure, sample = sample_posterior(
            self._structure, self._priors.custom, engine, settings, starts
        )
        posterior = Posterior(structure, provenance, sample)
        if diagnose:
            warn_all(self._new_warnings(posterior))
        return posterior

    def sample_prior(self, draws: int = 500, seed: Seed = None) -> InferenceData:
        """Parameters and responses that are drawn from the priors alone.

        Parameters
        ----------
        draws : int, default 500
            The number of draws.
        {seed}

        Returns
        -------
        InferenceData or DataTree
            For ArviZ, with the groups ``prior`` and ``prior_predictive``.

        Examples
        --------
        {example model}
        >>> model.sample_prior(20, seed=1).prior.sizes["draw"]
        20
        """
        from bayeslm.results.derived.idata import prior_predictive

        check_count("draws", draws)
        self._priors.refuse_flat(everywhere=True)
        rng = stream(seed)
        prior = make_prior(self._structure.parameters, self._priors.custom)
        return prior_predictive(self._structure, prior.draw(draws, rng), rng)

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """New responses on this model's design, at parameters of your choice.

        Parameters
        ----------
        {params}
        {seed}

        Returns
        -------
        DataFrame
            A row for each visit, with the subject, the time, the covariates, the new responses and
            the true ``state``. The model can be fitted to it.

        Examples
        --------
        {example fit}
        >>> model.simulate(fit, seed=2).columns.tolist()
        ['id', 'week', 'arm', 'base', 'y', 'state']
        """
        return simulate_frame(self._structure, self._values(params), stream(seed))

    def decode(self, params: Params, method: str = "local") -> pd.DataFrame:
        """A state for every occasion up to dropout, at parameters of your choice.

        Parameters
        ----------
        {params}
        method : {"local", "filtered", "viterbi"}
            The likeliest state given all of a subject's data, or given the data so far, or the
            likeliest whole path.

        Returns
        -------
        DataFrame
            As from ``Fit.decode``: the subject, the time, the ``state``, and the probabilities of
            the states in ``p_1``, ``p_2`` and so on.

        Examples
        --------
        {example fit}
        >>> model.decode(fit.theta, "viterbi").head()
        """
        structure = self._structure
        values = self._values(params)
        return decoding.decode(structure, structure.panel, values[None], values, method)

    def __getstate__(self) -> Options:
        """What a pickle holds: all but the PyMC model, which is made again when it is needed."""
        return {name: value for name, value in vars(self).items() if name != "pymc_model"}

    def _repr_html_(self) -> str:
        structure = self._structure
        summary = Summary(
            title=model_title(structure),
            lines=model_lines(structure),
            tables=[],
            warnings=structure.warnings,
        )
        return summary._repr_html_()

    def __repr__(self) -> str:
        return "\n".join([model_title(self._structure), *model_lines(self._structure)])


def _kind_of_standard_errors(spec: Specification, asked_for: str | None) -> str:
    """``"model"`` or ``"robust"``. Under sampling weights, only the sandwich is valid."""
    allowed = ["robust"] if spec.sampling_weights else ["model", "robust"]
    kind = asked_for or allowed[0]
    check_choice("se", kind, allowed)
    return kind


def _check_method(spec: Specification, method: str) -> None:
    """Refuse a method that ``fit`` does not have, or that cannot estimate this model."""
    if method == "nuts":
        raise InputError("fit() finds a point estimate. For NUTS, call sample().")
    check_choice("method", method, METHODS)
    beyond_em = {
        "fixed": spec.fixed,
        "equal": spec.equal,
        "A dict of chosen moves or exits": any(
            isinstance(terms, ChosenTerms) for terms in (spec.transition, spec.hazard)
        ),
        "random": spec.random,
        "occasions='continuous'": spec.continuous,
    }
    for option, is_used in beyond_em.items():
        if is_used and method == "em":
            raise InputError(f"{option} is not supported with method 'em'. Use 'ml'.")


def _listed_points(start: Params) -> list[Params]:
    """The points in ``start``. A list of numbers is one point."""
    if start is None:
        return []
    if isinstance(start, list) and not all(np.isscalar(item) for item in start):
        return start
    return [start]
