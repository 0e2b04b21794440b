"""A specification bound to its data. Models and results both stand on this."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.assembly import lag_gaps
from bayeslm.assembly.chain_design import ChainDesign, design_chain
from bayeslm.assembly.coordinates import Counts
from bayeslm.assembly.hazard_rows import as_hazard, hazard_formula, hazard_frame, hazard_levels
from bayeslm.assembly.integration import check_slopes_vary, forecasting_nodes, unfitted_nodes
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.recorded_states import (
    check_recorded_moves,
    check_state_numbers,
    recorded_first_states,
)
from bayeslm.assembly.remarks import feedback_warnings, follow_up_notes
from bayeslm.assembly.response_design import ResponseDesign, design_response
from bayeslm.assembly.response_rows import Part, ResponseRows, part_at
from bayeslm.data.formulas.model_formulas import ResponseFormula
from bayeslm.data.panel.cells import Cells
from bayeslm.data.panel.distinct import merged, subject_keys
from bayeslm.data.panel.panel import Panel
from bayeslm.data.panel.timeline import AtRisk
from bayeslm.data.preparation import Prepared
from bayeslm.errors import InputError, counted, listing
from bayeslm.likelihood.placement import NodePlan, resolving_count
from bayeslm.likelihood.problem import Problem
from bayeslm.likelihood.responses import Hazard, Response
from bayeslm.limits import check_limit
from bayeslm.type_names.arrays import Array, Bools, Floats, Ints

MOST_MERGED_ROWS = 200_000


class Structure:
    """All that the fitted data taught: levels, centres, knots, and which columns are constant.

    ``problem`` has the arrays of every subject. ``distinct`` is what is maximised or sampled: the
    same likelihood, with identical subjects merged. ``problem_on`` gives those of any other panel.
    """

    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared
        self.data = prepared.used
        self.formulas = prepared.formulas
        self.spec = prepared.spec
        self.panel = prepared.panel
        self.weights = self.panel.weights
        self.warnings = list(self.panel.warnings)
        self.notes: list[str] = []
        self.outcomes: list[ResponseDesign] = []
        self.hazard: ResponseDesign | None = None

        contributing = self.panel.without(~self.contributes)
        panel, copies, origin = self._merged(contributing)
        try:
            outcomes, hazard = self._learn(panel, copies)
        except InputError:
            if origin is not None:  # For a message that counts every bad row.
                self._learn(contributing, np.ones(len(origin)))
            raise
        nodes = unfitted_nodes(self.spec, self.designs)
        self.chain: ChainDesign = replace(self.chain, space=replace(self.chain.space, nodes=nodes))
        self.node_plan: NodePlan | None = None
        self.parameters = Parameterisation(
            self.designs, self.chain, dict(self.spec.fixed), self.spec.equal
        )
        self._check_that_states_differ()
        for design in self.outcomes:
            self.warnings += check_state_numbers(self.spec, design.name, design.family, self.panel)
        self.distinct = self._likelihood(panel, self.span(panel), outcomes, hazard)
        if not self.contributes.all():
            self.problem = self.problem_on(self.panel)
        elif origin is not None:
            self.problem = replace(self.distinct.take(origin), weights=self.weights)
        else:
            self.problem = self.distinct
        self._origin = origin
        check_slopes_vary(self.distinct, self.designs[0].random_names)

        self.warnings += feedback_warnings(self)
        self.notes = [*follow_up_notes(self), *self.notes, *self.panel.notes]
        for design in self.designs:
            if design.family.coding:
                self.notes.append(f"Coding of {design.name}: {design.family.coding}.")
        self.notes += [f"{name} is fixed at {value:g}." for name, value in self.spec.fixed]

    @property
    def designs(self) -> list[ResponseDesign]:
        """The outcomes and then the hazard, as the parameters are laid out."""
        return self.outcomes if self.hazard is None else [*self.outcomes, self.hazard]

    @cached_property
    def contributes(self) -> Bools:
        """The subjects who add to the likelihood: by a response, or by their time at risk."""
        timeline = self.panel.timeline
        if self.spec.hazard is None:
            return timeline.visited > 0
        at_risk = timeline.dropped_out | (timeline.observed_span > timeline.first_at_risk)
        return (timeline.visited > 0) | at_risk

    def _merged(self, panel: Panel) -> tuple[Panel, Floats, Ints | None]:
        """The distinct subjects, how many copies each stands for, and which each subject is."""
        copies = np.ones(len(panel.weights))
        if self.spec.edition == 1:
            return panel, copies, None
        if (panel.weights % 1 == 0).all():
            copies = panel.weights
        if len(panel.rows) > MOST_MERGED_ROWS:
            return panel, copies, None
        distinct, origin = merged(panel, self._subject_keys(panel))
        return distinct, np.bincount(origin, copies).astype(float), origin

    def _subject_keys(self, panel: Panel) -> Array:
        formulas = self.formulas
        columns = [name for name in (*formulas.response_names, *formulas.covariates) if name != "S"]
        columns += [name for part in formulas.responses for name in part.spec.marks]
        # These are read in rows with no response too, unless the other rows give the same values.
        read_in_gaps = set(formulas.covariates) if formulas.lags else formulas.needed_at_entry
        in_gaps = any(
            panel.constant_within(name) is None or panel.rows[name][panel.observed].isna().any()
            for name in formulas.without_responses(list(read_in_gaps - {"S"}))
        )
        return subject_keys(panel, columns, in_gaps)

    @cached_property
    def subject_order(self) -> Ints | None:
        """For a panel too large to merge: an order of ``distinct`` that its ids do not decide."""
        if self._origin is not None:
            return None
        return np.argsort(self._subject_keys(self.panel.without(~self.contributes)))

    def _learn(self, panel: Panel, copies: Floats) -> tuple[list[Response], Hazard | None]:
        """Learn the designs and the chain from this panel. Returns its arrays."""
        span = self.span(panel)
        self.outcomes = []
        outcomes = []
        for formula in self.formulas.responses:
            design, arrays = self._design(formula, panel, copies, [*self._seen(formula, panel)])
            self.outcomes.append(design)
            outcomes.append(arrays)
        hazard = None
        leaving = hazard_formula(self.formulas, panel)
        if leaving is not None:
            if not panel.timeline.dropped_out.any():
                raise InputError(
                    "Nobody drops out, so there is no hazard to estimate. Leave hazard out."
                )
            at_risk = panel.timeline.at_risk(panel.visits)
            rows = [at_risk.cells, hazard_frame(leaving, self.formulas, panel, at_risk)]
            self.hazard, arrays = self._design(leaving, panel, copies, rows)
            hazard = as_hazard(arrays, panel, at_risk)
        self.chain, lost, self.notes = design_chain(
            self.spec,
            self.formulas.chain,
            panel,
            span,
            copies,
            recorded_first_states(outcomes, span),
        )
        self.warnings += lost
        return outcomes, hazard

    def _design(
        self, formula: ResponseFormula, panel: Panel, copies: Floats, rows: list
    ) -> tuple[ResponseDesign, Response]:
        """``rows`` has the cells and the frame. It gives the frame up, so that it can be freed."""
        cells = rows[0]
        if not len(cells.subject):
            needed = listing(self.formulas.sources_of(formula))
            raise InputError(f"'{formula.name}' is never seen together with {needed}.")
        counts = Counts(
            weights=panel.weights[cells.subject],
            copies=copies[cells.subject] if (copies > 1).any() else None,
            edition=self.spec.edition,
        )
        levels = hazard_levels(panel) if formula.is_hazard else ()
        numbers = cells.numbers(self.span(panel))
        design, arrays, lost = design_response(formula, rows.pop(), numbers, counts, levels)
        self.warnings += lost
        return design, arrays

    def _check_that_states_differ(self) -> None:
        differs = any(design.differs_by_state for design in self.designs)
        if self.spec.states > 1 and not differs:
            raise InputError(
                "Nothing differs between the states: varying has no term that the data identify."
            )

    def with_nodes(self, plan: NodePlan, distinct: Problem | None = None) -> "Structure":
        """The same model, with its subjects' nodes placed. ``distinct`` may have them already.

        ``problem_on`` still gives nodes that cover the prior.
        """
        other = copy.copy(self)
        other.node_plan = plan
        space = replace(self.chain.space, nodes=plan.nodes.covering())
        other.chain = replace(self.chain, space=space)
        other.distinct = other.problem = distinct or plan.place(self.distinct)
        if not self.contributes.all():
            other.problem = plan.place(self.problem)
        elif self._origin is not None:
            other.problem = replace(other.distinct.take(self._origin), weights=self.weights)
        return other

    def placed(self, problem: Problem, to_forecast: bool = False) -> Problem:
        """A problem of observed rows, with nodes placed on each subject's data as the fit's were."""
        if self.node_plan is None:
            return problem
        nodes = self.distinct.space.nodes
        if to_forecast:
            nodes = forecasting_nodes(nodes, [design.family for design in self.designs])
        return replace(self.node_plan, nodes=nodes).place(problem)

    def resolved(self, problem: Problem) -> Problem:
        """On nodes that cover the prior as closely as the fit's lie, for filtering through time."""
        if self.node_plan is None:
            return problem
        count = max(resolving_count(self.distinct), problem.space.nodes.prior_count)
        return problem.covering(count)

    def span(self, panel: Panel) -> Ints:
        """How many occasions the chain runs for in the likelihood, which is at least one.

        The hazard depends on the state at the occasion that is missed, or at the exit, so under it
        a chain can run past the last visit.
        """
        if self.spec.hazard is None:
            return np.maximum(panel.lengths, 1)
        return np.maximum(panel.timeline.observed_span, 1)

    @property
    def stops_at_gaps(self) -> bool:
        """Whether a response after a gap under a lag is left out, rather than conditioned on."""
        has_memory = self.spec.states > 1 or self.spec.random is not None or self.spec.stops_at_gaps
        return self.spec.edition > 2 and has_memory and bool(self.formulas.lags)

    def _responses_seen(self, panel: Panel) -> Bools:
        return np.array([panel.rows[name].notna() for name in self.formulas.response_names])

    def modelled(self, formula: ResponseFormula, panel: Panel) -> Bools:
        """The rows of the panel that are rows of this response in its problem."""
        seen = self._responses_seen(panel)
        found = lag_gaps.modelled(self.formulas, panel.cells, seen, self.stops_at_gaps)
        return found[self.formulas.response_names.index(formula.name)]

    def _seen(self, formula: ResponseFormula, panel: Panel) -> tuple[Cells, pd.DataFrame]:
        which = self.modelled(formula, panel)
        marks = [name for name in formula.spec.marks if name in panel.rows]
        frame = panel.frame_of_rows([formula.name, *formula.covariates, *marks], which)
        return panel.cells.take(which), frame

    def _problem(
        self, panel: Panel, lengths: Ints, outcomes: Sequence[Response], hazard: Hazard | None
    ) -> Problem:
        size = int(lengths.sum()) * self.chain.space.n_combined
        check_limit("array cells", size, "The table of occasions and states")
        chain, initial_pattern, transition_pattern = self.chain.arrays(panel, lengths)
        return Problem(
            layout=self.parameters.layout,
            lengths=lengths,
            weights=panel.weights,
            outcomes=tuple(outcomes),
            hazard=hazard,
            chain=chain,
            initial_pattern=initial_pattern,
            transition_pattern=transition_pattern,
            gaps=panel.timeline.gaps(Cells.up_to(lengths)),
        )

    @property
    def sums_out_gaps(self) -> bool:
        """Whether a lagged response has so few values that one in a gap can be summed out."""
        lagged = [d for d in self.outcomes if d.name in self.formulas.lags.values()]
        return self.spec.edition > 2 and any(lag_gaps.number_of_values(d.family) for d in lagged)

    def _likelihood(
        self, panel: Panel, lengths: Ints, outcomes: Sequence[Response], hazard: Hazard | None
    ) -> Problem:
        """The problem of these arrays, with what gaps under a lag add to it."""
        problem = self._problem(panel, lengths, outcomes, hazard)
        check_recorded_moves(problem, panel)
        if not self.formulas.lags:
            return problem
        seen = self._responses_seen(panel)
        if self.sums_out_gaps and lag_gaps.after_a_gap(self.formulas, panel.cells, seen).any():
            rows = self.rows_on(panel, lengths, Cells.up_to(panel.lengths))
            completions = lag_gaps.completions(rows, problem, rows.ys, self.stops_at_gaps)
            problem = replace(problem, completions=completions)
        if self.stops_at_gaps:
            problem = lag_gaps.without_unexplained_exits(problem, self.formulas, panel.cells, seen)
        return problem

    def problem_on(self, panel: Panel, lengths: Ints | None = None) -> Problem:
        """The likelihood of any panel, with the chain running for ``lengths`` occasions."""
        lengths = self.span(panel) if lengths is None else lengths
        outcomes = []
        for design in self.outcomes:
            cells, frame = self._seen(design.formula, panel)
            outcomes.append(design.arrays(frame, cells.numbers(lengths)))
        hazard = None
        if self.hazard is not None:
            at_risk = panel.timeline.at_risk(panel.visits)
            frame = hazard_frame(self.hazard.formula, self.formulas, panel, at_risk)
            arrays = self.hazard.arrays(frame, at_risk.cells.numbers(lengths))
            hazard = as_hazard(arrays, panel, at_risk)
        return self._likelihood(panel, lengths, outcomes, hazard)

    def rows_on(
        self,
        panel: Panel,
        lengths: Ints,
        cells: Cells,
        at_risk: AtRisk | None = None,
        holds: bool = False,
    ) -> ResponseRows:
        """Every outcome at these cells, seen or not, and the hazard where ``at_risk`` says.

        With ``holds``, a covariate keeps its last value where no row gives one.
        """
        parts = []
        for design in self.outcomes:
            fitted = self._seen(design.formula, self.panel)[1]
            parts.append(part_at(design, self.formulas, panel, cells, fitted, holds))
        outcomes = [part.design.arrays(part.frame, cells.numbers(lengths)) for part in parts]
        hazard = None
        hazard_part = None
        if self.hazard is not None and at_risk is not None:
            frame = hazard_frame(self.hazard.formula, self.formulas, panel, at_risk, is_real=False)
            hazard_part = Part(self.hazard, frame, unknown={})
            arrays = self.hazard.arrays(frame, at_risk.cells.numbers(lengths))
            hazard = as_hazard(replace(arrays, y=np.zeros(len(frame))), panel, at_risk)
        return ResponseRows(
            problem=self._problem(panel, lengths, outcomes, hazard),
            formulas=self.formulas,
            parts=parts,
            hazard_part=hazard_part,
            frame_rows=np.arange(len(cells.subject)),
            hazard_frame_rows=np.arange(0 if hazard is None else len(hazard.y)),
            opening=panel.timeline.opening,
        )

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
        for design, response in zip(self.outcomes, self.problem.outcomes, strict=True):
            share = response.y / response.trials
            if share.min() == share.max() and not (design.family.has_trials and 0 < share[0] < 1):
                value = self.panel.rows[design.name].dropna().iloc[0]
                raise InputError(
                    f"The response '{design.name}' is constant ({value}), so there is nothing to fit."
                )
        spec = self.spec
        copies = np.maximum(self.weights, 1)
        n_subjects = int(copies[self.contributes].sum())
        n_rows = sum(len(response.y) for response in self.problem.responses)
        if spec.weights:
            by_cell = copies.repeat(self.problem.lengths)
            n_rows = sum(by_cell[response.cells].sum() for response in self.problem.responses)
        if self.n_estimated >= n_rows:
            raise InputError(
                f"The data cannot carry states={spec.states}: the model has {self.n_params} "
                f"parameters, but '{self.outcomes[0].name}' is observed in "
                f"{counted(self.n_obs, 'row')} of {counted(n_subjects, 'subject')}. Use fewer "
                "states or terms."
            )
        groups = max(spec.classes, spec.states if spec.transition is None else 1)
        if groups > n_subjects:
            raise InputError(
                f"The data cannot carry {groups} groups that nobody leaves: they have "
                f"{counted(n_subjects, 'subject')}. Use fewer, or a chain that moves (in select, "
                "leave M2 out of chains)."
            )
