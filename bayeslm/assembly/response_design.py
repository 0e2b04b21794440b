"""The design of one response: its family, its identified terms, and their centres and scales."""

import gc
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeslm.assembly.coordinates import Aliases, Columns, Coordinates, Counts
from bayeslm.assembly.hazard_rows import EXPOSURE
from bayeslm.data.columns import as_numbers
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.model_formulas import ResponseFormula
from bayeslm.errors import InputError, name_rows
from bayeslm.families import make_family
from bayeslm.families.base import Family
from bayeslm.families.exits import Exits
from bayeslm.families.sample import Sampled
from bayeslm.likelihood.problem import Response
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Floats, Ints


@dataclass(frozen=True)
class ResponseDesign:
    formula: ResponseFormula
    family: Family
    encoder: Encoder
    shared: Columns
    varying: Columns
    centre: Floats  # (M,) link(mean y)
    unit: float
    extra_centre: Floats
    aliases: Aliases | None

    @property
    def name(self) -> str:
        return self.formula.name

    @property
    def extras_by_state(self) -> bool:
        return self.formula.spec.dispersion == "state"

    def arrays(self, frame: pd.DataFrame, cells: Ints) -> Response:
        """The design at other rows. ``y`` is NaN where the frame has no response."""
        matrix, offset = np.empty((0, len(self.encoder.names))), np.empty(0)
        if len(frame):
            matrix, offset = self.encoder.apply(frame)
        trials, y = _trials(self.formula, frame), np.full(len(frame), np.nan)
        if self.name in frame and (seen := frame[self.name].notna().to_numpy()).any():
            y[seen] = self.family.encode(frame[self.name][seen], trials[seen])
        return self.assemble(cells, y, trials, offset, matrix)

    def assemble(
        self, cells: Ints, y: Floats, trials: Floats, offset: Floats, matrix: Floats
    ) -> Response:
        slopes = self.varying.of(matrix, skip=self.varying.has_intercept)
        return Response(self.family, cells, y, trials, offset, self.shared.of(matrix), slopes)


def _trials(formula: ResponseFormula, frame: pd.DataFrame) -> Floats:
    if formula.spec.family == "exits":
        return frame[EXPOSURE].to_numpy(float)
    if formula.spec.trials is None:
        return np.broadcast_to(1.0, len(frame))
    trials = as_numbers(frame[formula.spec.trials])
    if (bad := ~((trials >= 1) & (trials % 1 == 0))).any():
        raise InputError(
            f"The trials column '{formula.spec.trials}' must hold whole numbers of at least 1, "
            f"but does not in {name_rows(frame.index[bad])}."
        )
    return trials


def family_of(formula: ResponseFormula) -> Family:
    spec = formula.spec
    family = (
        Exits("log")
        if formula.is_hazard and spec.family == "exits"
        else make_family(spec.family, spec.link)
    )
    if family.has_trials and spec.trials is None:
        raise InputError(
            f"The {family.name} family needs trials, the column with the number of trials."
        )
    if spec.trials is not None and not family.has_trials:
        raise InputError(f"trials is not supported with the {family.name} family.")
    if spec.dispersion == "state" and not family.has_dispersion:
        raise InputError(f"dispersion='state' is not supported with the {family.name} family.")
    return family


def design_response(
    formula: ResponseFormula,
    frame: pd.DataFrame,
    cells: Ints,
    counts: Counts,
    levels: tuple[Label, ...] = (),
) -> tuple[ResponseDesign, Response, list[str]]:
    """Learn the design from the rows where the response is observed."""
    family = family_of(formula)
    family = replace(family, levels=levels) if levels else family.learn(frame[formula.name])
    trials = _trials(formula, frame)
    y = family.encode(frame[formula.name], trials)
    terms = formula.shared.joined(formula.varying)
    encoder, matrix, offset = counts.learn(terms, frame)
    del frame  # In a large panel, this copy would set the peak of memory.
    if len(y) > 500_000:
        gc.collect()  # Formulaic holds it in a reference cycle.
    names, varies = encoder.names, encoder.belongs_to(formula.varying)
    if names.count("Intercept") > terms.has_intercept:
        raise InputError("A column called 'Intercept' cannot be a covariate. Rename it.")
    coordinates = Coordinates(encoder, matrix, counts, varies)
    shared, varying = coordinates.columns(), coordinates.columns(first=True)
    sample = Sampled(y, trials, offset, counts.weights)
    typical = family.centre(sample), family.unit(sample), family.extra_centre(sample)
    design = ResponseDesign(
        formula, family, encoder, shared, varying, *typical, coordinates.aliases
    )
    warnings = coordinates.warnings(f"the formula for {formula.name}")
    return design, design.assemble(cells, y, trials, offset, matrix), warnings
