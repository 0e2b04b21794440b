"""The design of one response: its family, its identified terms, and their centres and scales."""

import gc
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayeslm.assembly.coordinates import Aliases, Columns, Coordinates, Counts
from bayeslm.assembly.hazard_rows import EXPOSURE
from bayeslm.assembly.random_design import RandomSlopes
from bayeslm.data.chosen_terms import ChosenTerms, reasons_named
from bayeslm.data.columns import as_numbers, as_yes_no
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.model_formulas import ResponseFormula
from bayeslm.data.formulas.terms import Terms
from bayeslm.errors import InputError, listing, name_rows
from bayeslm.families import make_family
from bayeslm.families.base import Family
from bayeslm.families.exits import Exits
from bayeslm.families.sample import Sampled
from bayeslm.families.state import NEVER, State
from bayeslm.likelihood.responses import BARRED, Response
from bayeslm.type_names.aliases import Label
from bayeslm.type_names.arrays import Bools, Floats, Ints

_MANY_ROWS = 500_000


@dataclass(frozen=True)
class ResponseDesign:
    """All that the fitted data taught about one response, or about the hazard."""

    formula: ResponseFormula
    family: Family
    encoder: Encoder
    shared: Columns
    varying: Columns
    centre: Floats  # (M,) link(mean y)
    unit: float
    extra_centre: Floats
    aliases: Aliases | None
    random: RandomSlopes | None = None

    @property
    def name(self) -> str:
        return self.formula.name

    @property
    def random_names(self) -> list[str]:
        """The terms that have a random slope."""
        return [] if self.random is None else self.random.names

    @property
    def extras_by_state(self) -> bool:
        return self.formula.spec.dispersion == "state"

    @property
    def differs_by_state(self) -> bool:
        """Whether this response can tell the states apart."""
        return bool(self.varying.names) or self.extras_by_state or isinstance(self.family, State)

    def allowed_exits(self, n_states: int) -> Bools:
        """(J, M) of a hazard, the reasons for which each state can be left. Otherwise all true."""
        reasons = self.family.predictor_labels
        allowed = np.ones((n_states, len(reasons)), bool)
        if self.formula.spec.forbidden is not None:
            for state, reason in self.formula.spec.forbidden.pairs:
                allowed[state - 1, reasons_named(reason, reasons, "forbidden")] = False
            if not allowed.any(axis=0).all():
                raise InputError(
                    "forbidden leaves no state from which an exit in the data can happen."
                )
        return allowed

    def _barred(self) -> Floats | None:
        forbidden = self.formula.spec.forbidden
        if forbidden is None:
            return None
        return np.where(self.allowed_exits(forbidden.n_states), 0.0, BARRED)

    def arrays(self, frame: pd.DataFrame, cells: Ints) -> Response:
        """The design at other rows. ``y`` is NaN where the frame has no response."""
        if len(frame):
            matrix, offset = self.encoder.apply(frame)
        else:
            matrix = np.empty((0, len(self.encoder.names)))
            offset = np.empty(0)
        trials = _trials(self.formula, frame)
        y = np.full(len(frame), np.nan)
        if self.name in frame and (seen := frame[self.name].notna().to_numpy()).any():
            y[seen] = self.family.encode(frame[self.name][seen], trials[seen])
        rows = self.assemble(cells, y, trials, _with_known(self.formula, frame, offset), matrix)
        if self.random is None:
            return rows
        return replace(rows, random_terms=self.random.matrix(frame))

    def assemble(
        self, cells: Ints, y: Floats, trials: Floats, offset: Floats, matrix: Floats
    ) -> Response:
        """The likelihood's arrays, from a design matrix in the user's columns."""
        return Response(
            family=self.family,
            barred=self._barred(),
            cells=cells,
            y=y,
            trials=trials,
            offset=offset,
            shared=self.shared.of(matrix),
            slopes=self.varying.of(matrix, skip=int(self.varying.has_intercept)),
        )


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


def _with_known(formula: ResponseFormula, frame: pd.DataFrame, offset: Floats) -> Floats:
    """The offset, which in a row whose state is known leaves a wrong record no odds at all."""
    recording = formula.spec.recording
    if recording is None or recording.known not in frame:
        return offset
    is_known = as_yes_no(frame[recording.known], "The known column") == 1
    return np.where(is_known, NEVER, offset)


def family_of(formula: ResponseFormula) -> Family:
    """The family that the formula names, before it has seen any data."""
    spec = formula.spec
    family: Family
    if formula.is_hazard and spec.family == "exits":
        family = Exits("log")
    elif spec.recording is not None:
        family = State("logit", recording=spec.recording)
    else:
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


def _shared_and_varying(formula: ResponseFormula) -> tuple[Terms, Terms]:
    """The terms that all states share, and those that each has its own coefficient for."""
    if isinstance(formula.spec.formula, ChosenTerms):  # Those that an exit lacks are held at 0.
        return formula.shared, formula.shared
    recording = formula.spec.recording
    if recording is None or recording.misclassified:
        return formula.shared, formula.varying
    if formula.shared.columns:
        raise InputError(
            f"With family='state', the terms of the formula ({listing(formula.shared.columns)}) act "
            f"on misclassification, and there is none. Write '{formula.name} ~ 1', and put the "
            "covariates of the moves in transition."
        )
    return formula.shared.without_intercept(), formula.varying


def design_response(
    formula: ResponseFormula,
    frame: pd.DataFrame,
    cells: Ints,
    counts: Counts,
    levels: tuple[Label, ...] = (),
) -> tuple[ResponseDesign, Response, list[str]]:
    """The design that the observed rows teach, their arrays, and warnings."""
    family = family_of(formula)
    family = replace(family, levels=levels) if levels else family.learn(frame[formula.name])
    trials = _trials(formula, frame)
    y = family.encode(frame[formula.name], trials)
    shared_terms, varying_terms = _shared_and_varying(formula)
    terms = shared_terms.joined(varying_terms)
    encoder, matrix, offset = counts.learn(terms, frame)
    offset = _with_known(formula, frame, offset)
    random = random_terms = None
    if formula.random is not None:
        random, random_terms = RandomSlopes.learn(formula.random, frame, counts)
    del frame  # In a large panel, this copy would set the peak of memory.
    if len(y) > _MANY_ROWS:
        gc.collect()  # Formulaic holds it in a reference cycle.
    if encoder.names.count("Intercept") > int(terms.has_intercept):
        raise InputError("A column called 'Intercept' cannot be a covariate. Rename it.")

    coordinates = Coordinates(encoder, matrix, counts, encoder.belongs_to(varying_terms))
    sample = Sampled(y, trials, offset, counts.weights)
    design = ResponseDesign(
        formula=formula,
        family=family,
        encoder=encoder,
        shared=coordinates.columns(),
        varying=coordinates.columns(first=True),
        centre=family.centre(sample),
        unit=family.unit(sample),
        extra_centre=family.extra_centre(sample),
        aliases=coordinates.aliases,
        random=random,
    )
    warnings = coordinates.warnings(f"the formula for {formula.name}")
    rows = design.assemble(cells, y, trials, offset, matrix)
    return design, replace(rows, random_terms=random_terms), warnings
