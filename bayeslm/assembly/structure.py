"""A specification bound to its data. Models and results both stand on this."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.assembly.chain_design import ChainDesign, design_chain
from bayeslm.assembly.coordinates import Counts
from bayeslm.assembly.hazard_rows import hazard_levels, hazard_rows
from bayeslm.assembly.integration import check_slopes_vary, unfitted_nodes
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.recorded_states import check_recorded_moves, recorded_first_states
from bayeslm.assembly.response_design import ResponseDesign, design_response
from bayeslm.data.formulas.model_formulas import ResponseFormula
from bayeslm.data.panel.distinct import merged, subject_keys
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.data.preparation import Prepared
from bayeslm.errors import InputError, counted, listing, name_rows
from bayeslm.likelihood.placement import NodePlan, resolving_count
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.responses import Hazard, Response
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints

MOST_MERGED_ROWS = 200_000


def cell_numbers(cells: Cells, lengths: Ints) -> Ints:
    return (np.cumsum(lengths) - lengths).astype(np.int32)[cells.subject] + cells.occasion


class Structure:
    """All that the fitted data taught: levels, centres, knots, and which columns are constant.

    ``problem_on`` applies it to any other panel.
    """

    def __init__(self, prepared: Prepared) -> None:
        self.prepared, self.data, self.formulas = prepared, prepared.used, prepared.formulas
        self.spec = spec = prepared.spec
        self.panel = panel = prepared.panel
        self.warnings = list(panel.warnings)
        self.notes: list[str] = []
        self._check_feedback()
        self.weights, origin = panel.weights, None
        copies = self.weights if (self.weights % 1 == 0).all() else np.ones(len(self.weights))
        if spec.edition == 1:
            copies = np.ones(len(copies))
        elif len(panel.rows) <= MOST_MERGED_ROWS:
            panel, origin = merged(panel, self._subject_keys)
            copies = np.bincount(origin, copies).astype(float)
        span = self.span(panel)

        try:
            built, (self.chain, lost, notes) = self._learn(panel, copies)
        except InputError:
            if origin is not None:  # For a message that counts every bad row.
                self._learn(self.panel, np.ones(len(origin)))
            raise
        self.designs = [design for design, _ in built]
        nodes = unfitted_nodes(spec, self.designs)
        self.chain = replace(self.chain, space=replace(self.chain.space, nodes=nodes))
        self.warnings += lost
        self.notes += notes + panel.notes
        self.notes += [
            f"Coding of {d.name}: {d.family.coding}." for d in self.designs if d.family.coding
        ]
        self.parameters = Parameterisation(self.designs, self.chain, dict(spec.fixed), spec.equal)
        if spec.states > 1 and not any(d.differs_by_state for d in self.designs):
            raise InputError(
                "Nothing differs between the states: varying has no term that the data identify."
            )
        self.notes += [f"{name} is fixed at {value:g}." for name, value in spec.fixed]
        # What is maximised or sampled: the same likelihood, with identical subjects merged.
        self.distinct = self.problem = self._problem(panel, span, [arrays for _, arrays in built])
        if origin is not None:
            self.problem = replace(self.distinct.take(origin), weights=self.weights)
        self._origin = origin
        self.node_plan: NodePlan | None = None
        check_slopes_vary(self.distinct, self.designs[0].random_names)

    def _learn(
        self, panel: Panel, copies: Floats
    ) -> tuple[list[tuple[ResponseDesign, Response]], tuple[ChainDesign, list[str], list[str]]]:
        built = [self._design(formula, panel, copies) for formula in self.formulas.parts]
        span = self.span(panel)
        first = recorded_first_states([arrays for _, arrays in built], span)
        return built, design_chain(self.spec, self.formulas.chain, panel, span, copies, first)

    @property
    def _subject_keys(self) -> Array:
        panel, formulas = self.panel, self.formulas
        columns = [name for name in (*formulas.response_names, *formulas.covariates) if name != "S"]
        columns += [name for part in formulas.responses for name in part.spec.marks]
        in_chain = {name for terms in formulas.chain.values() for name in terms.columns} - {"S"}
        # The chain reads rows with no response, unless the others give the same values.
        in_gaps = any(
            panel.constant_within(name) is None or panel.rows[name][panel.observed].isna().any()
            for name in in_chain
        )
        return subject_keys(panel, columns, in_gaps)

    @cached_property
    def subject_order(self) -> Ints | None:
        """For a panel too large to merge: an order of ``distinct`` that its ids do not decide."""
        return np.argsort(self._subject_keys) if self.distinct is self.problem else None

    def with_nodes(self, plan: NodePlan, distinct: Problem | None = None) -> "Structure":
        """The same model, with its subjects' nodes placed. ``distinct`` may have them already.

        ``problem_on`` still gives nodes that cover the prior.
        """
        other = copy.copy(self)
        other.node_plan = plan
        space = replace(self.chain.space, nodes=plan.nodes.covering())
        other.chain = replace(self.chain, space=space)
        other.distinct = other.problem = distinct or plan.place(self.distinct)
        if self._origin is not None:
            other.problem = replace(other.distinct.take(self._origin), weights=self.weights)
        return other

    def placed(self, problem: Problem) -> Problem:
        """A problem of observed rows, with nodes placed on each subject's data as the fit's were."""
        return problem if self.node_plan is None else self.node_plan.place(problem)

    def resolved(self, problem: Problem) -> Problem:
        """On nodes that cover the prior as closely as the fit's lie, for filtering through time."""
        if self.node_plan is None:
            return problem
        return problem.covering(
            max(resolving_count(self.distinct), problem.space.nodes.prior_count)
        )

    def span(self, panel: Panel) -> Ints:
        """How many occasions the chain runs for.

        The hazard depends on the state at the occasion that is missed, or at the exit, so under it
        a chain can run past the last visit.
        """
        if self.spec.hazard is None:
            return panel.lengths
        return panel.follow_up if panel.continuous else panel.lengths + panel.dropped_out

    def modelled(self, formula: ResponseFormula, panel: Panel) -> Bools:
        """The rows in the likelihood: the response is there, and so are any that it depends on."""
        needed = [formula.name, *(name for name in formula.covariates if name in self.formulas.fed)]
        return np.all([panel.rows[name].notna() for name in needed], axis=0)

    def _observed_rows(self, formula: ResponseFormula, panel: Panel) -> tuple[pd.DataFrame, Cells]:
        if formula.is_hazard:
            return hazard_rows(formula, panel)
        which = self.modelled(formula, panel)
        return panel.frame_of_rows(
            [formula.name, *formula.covariates, *formula.spec.marks], which
        ), panel.cells.take(which)

    def _design(
        self, formula: ResponseFormula, panel: Panel, copies: Floats
    ) -> tuple[ResponseDesign, Response]:
        if formula.is_hazard and not panel.dropped_out.any():
            raise InputError(
                "Nobody drops out, so there is no hazard to estimate. Leave hazard out."
            )
        *frames, cells = self._observed_rows(formula, panel)
        counts = Counts(
            panel.weights[cells.subject],
            copies[cells.subject] if (copies > 1).any() else None,
            self.spec.edition,
        )
        numbers, levels = (
            cell_numbers(cells, self.span(panel)),
            hazard_levels(panel) * formula.is_hazard,
        )
        # Popped, so that it can be freed on the way.
        design, arrays, lost = design_response(formula, frames.pop(), numbers, counts, levels)
        self.warnings += lost
        return design, arrays

    def _problem(self, panel: Panel, lengths: Ints, responses: Sequence[Response]) -> Problem:
        size = int(lengths.sum()) * self.chain.space.n_combined
        check_limit("array cells", size, "The table of occasions and states")
        chain, first, later = self.chain.arrays(panel, lengths)
        gaps = panel.gaps(Cells.up_to(lengths)) if panel.continuous else None
        count = len(self.outcomes)
        hazard = None
        if len(responses) > count:
            terminal = np.zeros(1, bool) if panel.exits is None else panel.exits.terminal
            hazard = Hazard(**vars(responses[count]), terminal=terminal)
        problem = Problem(
            layout=self.parameters.layout,
            lengths=lengths,
            weights=panel.weights,
            outcomes=tuple(responses[:count]),
            hazard=hazard,
            chain=chain,
            initial_pattern=first,
            transition_pattern=later,
            gaps=gaps,
        )
        check_recorded_moves(problem, panel)
        return problem

    def rows_at(self, formula: ResponseFormula, panel: Panel, cells: Cells) -> pd.DataFrame:
        """A response and its covariates at any cells. An unseen response among the covariates gets
        a stand-in, which ``Feedback`` replaces.
        """
        fed = [name for name in formula.covariates if name in self.formulas.fed]
        known, rows = cells, panel.row_of(cells)
        if self.formulas.has_lag(formula) and cells.occasion.any():
            # The first occasion is not modelled, and may have levels that the design has not.
            known = cells.take(
                np.where(cells.occasion > 0, np.arange(len(rows)), cells.occasion.argmax())
            )
        frame = panel.frame_at([name for name in formula.covariates if name not in fed], known)
        if formula.spec.trials and known is not cells:
            frame[formula.spec.trials] = (
                panel.frame_at([formula.spec.trials], cells).iloc[:, 0].array
            )
        for name in (formula.name, *fed, *(n for n in formula.spec.marks if n in panel.rows)):
            frame[name] = panel.rows[name].array.take(rows, allow_fill=True)
        if fed:
            example = self.panel.rows[fed].iloc[self.modelled(formula, self.panel).argmax()]
            frame = frame.assign(
                **{
                    n: frame[n].astype(object).where(frame[n].notna(), example[n]).infer_objects()
                    for n in fed
                }
            )
        return frame

    def problem_on(
        self,
        panel: Panel,
        span: Ints | None = None,
        at: Cells | None = None,
        at_risk: Cells | None = None,
    ) -> Problem:
        """The fitted designs on any panel, with the chain running for ``span`` occasions.

        The responses have rows where they were seen, or else ``at`` those cells, with a ``y`` of NaN
        where nothing was seen. ``at_risk`` does the same for the hazard.
        """
        responses, span = [], self.span(panel) if span is None else span
        for design in self.designs:
            formula = design.formula
            if formula.is_hazard:
                frame, cells = hazard_rows(formula, panel, at_risk)
            elif at is None:
                frame, cells = self._observed_rows(formula, panel)
            else:
                frame, cells = self.rows_at(formula, panel, at), at
            responses.append(design.arrays(frame, cell_numbers(cells, span)))
        return self._problem(panel, span, responses)

    def _check_feedback(self) -> None:
        """Say which responses are given rather than modelled."""
        panel, fed = self.panel, self.formulas.fed
        for formula in self.formulas.responses:
            if not (needed := [name for name in formula.covariates if name in fed]):
                continue
            modelled, name = self.modelled(formula, panel), formula.name
            if not modelled.any():
                raise InputError(f"'{name}' is never seen together with {listing(needed)}.")
            given = panel.rows[name].notna().to_numpy() & ~modelled
            if self.formulas.has_lag(formula):
                given &= panel.cells.occasion > 0
                self.notes.append(f"The likelihood is conditional on {name} at the first occasion.")
            self.warnings += [
                f"{counted(int(given.sum()), 'response')} of '{name}' lack {' or '.join(needed)} "
                f"({name_rows(panel.rows.index[given])}). They are conditioned on, and add nothing "
                "to the likelihood."
            ] * bool(given.any())

    @property
    def outcomes(self) -> list[ResponseDesign]:
        """The responses, without the hazard."""
        return self.designs[: len(self.formulas.responses)]

    @property
    def n_params(self) -> int:
        return len(self.parameters.free)

    @property
    def n_estimated(self) -> int:
        return self.parameters.n_estimated

    @cached_property
    def n_obs(self) -> int:
        return int(self.panel.observed.sum())

    def check_estimable(self) -> None:
        """Refuse a model that can be evaluated but not fitted."""
        for design, response in zip(self.outcomes, self.problem.responses, strict=False):
            share = response.y / response.trials
            if share.min() == share.max() and not (design.family.has_trials and 0 < share[0] < 1):
                value = self.panel.rows[design.name].dropna().iloc[0]
                raise InputError(
                    f"The response '{design.name}' is constant ({value}), so there is nothing to "
                    "fit."
                )
        spec, n = self.spec, int(np.maximum(self.weights, 1).sum())
        copies = (
            np.repeat(np.maximum(self.weights, 1), self.problem.lengths) if spec.weights else None
        )
        rows = [
            len(r.y) if copies is None else copies[r.cells].sum() for r in self.problem.responses
        ]
        groups = max(spec.classes, spec.states if spec.transition is None else 1)
        if groups > n and self.n_estimated < sum(rows):
            raise InputError(
                f"The data cannot carry {groups} groups that nobody leaves: they have "
                f"{counted(n, 'subject')}. Use fewer, or a chain that moves (in select, leave M2 "
                "out of chains)."
            )
        if self.n_estimated >= sum(rows):
            raise InputError(
                f"The data cannot carry states={spec.states}: the model has {self.n_params} "
                f"parameters, but '{self.outcomes[0].name}' is observed in "
                f"{counted(self.n_obs, 'row')} of {counted(n, 'subject')}. Use fewer states or "
                "terms."
            )
