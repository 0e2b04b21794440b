"""A specification bound to its data. Models and results both stand on this."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayeslm.arrays import Array, Bools, Floats, Ints
from bayeslm.assembly.chain_design import design_chain
from bayeslm.assembly.coordinates import Counts
from bayeslm.assembly.parameters import Parameterisation
from bayeslm.assembly.response_design import ResponseDesign, design_response
from bayeslm.data.formulas.model_formulas import ResponseFormula
from bayeslm.data.panel.distinct import merged, subject_keys
from bayeslm.data.panel.panel import Cells, Panel
from bayeslm.data.preparation import Prepared
from bayeslm.errors import InputError, counted
from bayeslm.likelihood.problem import Problem, Response
from bayeslm.limits import check_limit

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
        self.weights, origin = panel.weights, None
        copies = self.weights if (self.weights % 1 == 0).all() else np.ones(len(self.weights))
        if spec.edition == 1:
            copies = np.ones(len(copies))
        elif len(panel.rows) <= MOST_MERGED_ROWS:
            panel, origin = merged(panel, self._subject_keys)
            copies = np.bincount(origin, copies).astype(float)
        span = self.span(panel)

        built = [self._design(formula, panel, copies) for formula in self.formulas.parts]
        self.designs = [design for design, _ in built]
        self.chain, lost, self.notes = design_chain(spec, self.formulas.chain, panel, span, copies)
        self.warnings += lost
        self.notes += panel.notes
        self.notes += [
            f"Coding of {d.name}: {d.family.coding}." for d in self.designs if d.family.coding
        ]
        self.parameters = Parameterisation(self.designs, self.chain, dict(spec.fixed))
        if spec.states > 1 and not any(d.varying.names or d.extras_by_state for d in self.designs):
            raise InputError(
                "Nothing differs between the states: varying has no term that the data identify."
            )
        self.notes += [f"{name} is fixed at {value:g}." for name, value in spec.fixed]
        # What is maximised or sampled: the same likelihood, with identical subjects merged.
        self.distinct = self.problem = self._problem(panel, span, [arrays for _, arrays in built])
        if origin is not None:
            self.problem = replace(self.distinct.take(origin), weights=self.weights)

    @property
    def _subject_keys(self) -> Array:
        panel, formulas = self.panel, self.formulas
        columns = [name for name in (*formulas.response_names, *formulas.covariates) if name != "S"]
        in_chain = {name for terms in formulas.chain.values() for name in terms.columns} - {"S"}
        return subject_keys(panel, columns, any(panel.constant_within(n) is None for n in in_chain))

    @cached_property
    def subject_order(self) -> Ints | None:
        """For a panel too large to merge: an order of ``distinct`` that its ids do not decide."""
        return np.argsort(self._subject_keys) if self.distinct is self.problem else None

    def span(self, panel: Panel) -> Ints:
        """How many occasions the chain runs for.

        The hazard depends on the state at the occasion that is missed, so under it a dropout's
        chain runs one step past their last visit.
        """
        return (
            panel.lengths + (panel.lengths < panel.follow_up) if self.spec.hazard else panel.lengths
        )

    def _seen(self, formula: ResponseFormula, panel: Panel) -> Bools:
        """The hazard's rows are the visits after which a subject could drop out."""
        if not formula.is_hazard:
            return panel.rows[formula.name].notna().to_numpy()
        return panel.observed & (panel.cells.occasion + 1 < panel.follow_up[panel.cells.subject])

    def _rows(self, formula: ResponseFormula, panel: Panel, which: Bools) -> pd.DataFrame:
        if not formula.is_hazard:
            return panel.frame_of_rows([formula.name, *formula.covariates], which)
        cells = panel.cells.take(which)
        left = cells.occasion + 1 == panel.lengths[cells.subject]
        return panel.frame_of_rows(formula.covariates, which).assign(hazard=left.astype(float))

    def _design(
        self, formula: ResponseFormula, panel: Panel, copies: Floats
    ) -> tuple[ResponseDesign, Response]:
        which = self._seen(formula, panel)
        if formula.is_hazard and (self.span(panel) == panel.lengths).all():
            raise InputError(
                "Nobody drops out, so there is no hazard to estimate. Leave hazard out."
            )
        numbers = cell_numbers(panel.cells.take(which), self.span(panel)) + formula.is_hazard
        subject = panel.cells.subject[which]
        counts = Counts(
            panel.weights[subject],
            copies[subject] if (copies > 1).any() else None,
            self.spec.edition,
        )
        design, arrays, lost = design_response(
            formula, self._rows(formula, panel, which), numbers, counts
        )
        self.warnings += lost
        return design, arrays

    def _problem(self, panel: Panel, lengths: Ints, responses: Sequence[Response]) -> Problem:
        check_limit(
            "array cells",
            int(lengths.sum()) * self.chain.space.size,
            "The table of occasions and states",
        )
        chain = self.chain.arrays(panel, lengths)
        return Problem(self.parameters.layout, lengths, panel.weights, tuple(responses), *chain)

    def _observed_rows(self, design: ResponseDesign, panel: Panel) -> tuple[pd.DataFrame, Cells]:
        which = self._seen(design.formula, panel)
        return self._rows(design.formula, panel, which), panel.cells.take(which)

    def _all_rows(
        self, design: ResponseDesign, panel: Panel, span: Ints
    ) -> tuple[pd.DataFrame, Cells]:
        cells = Cells.up_to(span - design.formula.is_hazard)
        frame = panel.frame_at(design.formula.covariates, cells)
        if not design.formula.is_hazard:
            frame[design.name] = panel.rows[design.name].array.take(
                panel.row_of(cells), allow_fill=True
            )
        return frame, cells

    def problem_on(
        self, panel: Panel, span: Ints | None = None, everywhere: Sequence[ResponseDesign] = ()
    ) -> Problem:
        """The fitted designs on any panel, with the chain running for ``span`` occasions.

        The responses in ``everywhere`` get a row at each, with a ``y`` of NaN where nothing was
        seen.
        """
        responses, span = [], self.span(panel) if span is None else span
        for design in self.designs:
            filled = any(design is other for other in everywhere)
            frame, cells = (
                self._all_rows(design, panel, span)
                if filled
                else self._observed_rows(design, panel)
            )
            responses.append(
                design.arrays(frame, cell_numbers(cells, span) + design.formula.is_hazard)
            )
        return self._problem(panel, span, responses)

    @property
    def outcomes(self) -> list[ResponseDesign]:
        """The responses, without the hazard."""
        return self.designs[: len(self.formulas.responses)]

    @property
    def n_params(self) -> int:
        return len(self.parameters.free)

    @property
    def n_estimated(self) -> int:
        return self.n_params - len(self.spec.fixed)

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
        if self.n_estimated >= sum(rows) or groups > n:
            raise InputError(
                f"The data cannot carry states={spec.states}: the model has {self.n_params} "
                f"parameters, but '{self.outcomes[0].name}' is observed in "
                f"{counted(self.n_obs, 'row')} of {counted(n, 'subject')}. Use fewer states or "
                "terms."
            )
