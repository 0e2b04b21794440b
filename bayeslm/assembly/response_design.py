"""The design of one response: its family, its identified terms, and their centres and scales."""

import gc
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeslm.arrays import Bools, Floats, Ints
from bayeslm.data.columns import as_numbers
from bayeslm.data.formulas.design import Encoder, column_moments
from bayeslm.data.formulas.model_formulas import ResponseFormula
from bayeslm.errors import InputError, listing, name_rows
from bayeslm.families import make_family
from bayeslm.families.base import Family
from bayeslm.likelihood.problem import Response


class Columns(NamedTuple):
    """Some columns of a design matrix. An intercept comes first and is not centred."""

    names: list[str]
    positions: list[int]
    centre: Floats
    scale: Floats

    @classmethod
    def pick(cls, names: list[str], index: list[int], centre: Floats, scale: Floats) -> "Columns":
        index = sorted(index, key=lambda i: names[i] != "Intercept")
        picked = [names[i] for i in index]
        slope = np.array([name != "Intercept" for name in picked], bool)
        return cls(
            picked, index, np.where(slope, centre[index], 0.0), np.where(slope, scale[index], 1.0)
        )

    @property
    def has_intercept(self) -> bool:
        return self.names[:1] == ["Intercept"]

    def of(self, matrix: Floats, skip: int = 0) -> Floats:
        centred = np.take(matrix, self.positions[skip:], axis=1)
        centred -= self.centre[skip:]
        return centred


class Aliases(NamedTuple):
    """How the columns that were left out follow from the others, in the fitted rows."""

    centre: Floats
    relations: Floats  # (columns, those left out); each is 0 on a fitted row less ``centre``
    tolerance: Floats

    @classmethod
    def of(cls, matrix: Floats, kept: list[int], centre: Floats, scale: Floats) -> "Aliases | None":
        lost = [i for i in range(len(scale)) if i not in kept]
        if not lost:
            return None
        relations, centred = np.eye(len(scale))[:, lost], matrix - centre
        used = [i for i in kept if scale[i] > 1e-13 * abs(centre[i])]
        solved = np.linalg.lstsq(centred[:, used] / scale[used], centred[:, lost])[0]
        relations[used] = -solved / scale[used, None]
        return cls(centre, relations, (1e-5 * scale + 1e-11 * np.abs(centre)) @ np.abs(relations))

    def broken_in(self, matrix: Floats) -> Bools:
        """The rows whose prediction would depend on which columns were left out."""
        gaps = np.abs((matrix - self.centre) @ self.relations)
        return (gaps > self.tolerance + 1e-12).sum(axis=1) > 0


def unidentified_warning(where: str, names: list[str], kept: list[int]) -> list[str]:
    lost = [name for i, name in enumerate(names) if i not in kept]
    if not lost:
        return []
    return [
        f"The data cannot identify {listing(lost)} in {where}: constant, or collinear with the "
        "other terms. Left out, and not counted among the parameters."
    ]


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
    family = make_family(spec.family, spec.link)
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
    formula: ResponseFormula, frame: pd.DataFrame, cells: Ints, weights: Floats
) -> tuple[ResponseDesign, Response, list[str]]:
    """Learn the design from the rows where the response is observed."""
    family, trials = family_of(formula).learn(frame[formula.name]), _trials(formula, frame)
    y = family.encode(frame[formula.name], trials)
    terms = formula.shared.joined(formula.varying)
    encoder, matrix, offset = Encoder.learn(terms, frame)
    del frame  # In a large panel, this copy would set the peak of memory.
    if len(y) > 500_000:
        gc.collect()  # Formulaic holds it in a reference cycle.
    names, varies = encoder.names, encoder.belongs_to(formula.varying)
    if names.count("Intercept") > terms.has_intercept:
        raise InputError("A column called 'Intercept' cannot be a covariate. Rename it.")
    order = sorted(range(len(names)), key=lambda i: (names[i] != "Intercept", not varies[i]))
    centre, scale, kept = column_moments(
        matrix, weights, terms.has_intercept, order[terms.has_intercept :]
    )
    kept += order[: terms.has_intercept]
    shared = Columns.pick(names, [i for i in kept if not varies[i]], centre, scale)
    # Centring a state's slope would give that state an intercept of its own.
    varying_centre = centre * formula.varying.has_intercept
    varying_scale = np.hypot(scale, centre - varying_centre)
    varying = Columns.pick(names, [i for i in kept if varies[i]], varying_centre, varying_scale)
    typical = family.centre(y, trials, offset), family.unit(y), family.extra_centre(y)
    aliases = Aliases.of(matrix, kept, centre, scale)
    design = ResponseDesign(formula, family, encoder, shared, varying, *typical, aliases)
    warnings = unidentified_warning(f"the formula for {formula.name}", names, kept)
    return design, design.assemble(cells, y, trials, offset, matrix), warnings
