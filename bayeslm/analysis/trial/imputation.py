"""Multiple imputation of gaps and of the occasions after dropout, with a shift for the dropouts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayeslm.aliases import ColumnsByName, Label, Seed
from bayeslm.analysis.effects.arms import (
    CONTRASTS,
    Arms,
    check_ratio,
    occasion_position,
    position_among,
)
from bayeslm.analysis.effects.full_follow_up import Grid
from bayeslm.analysis.effects.response_scale import Outcome
from bayeslm.analysis.trial.pooling import pool
from bayeslm.arrays import Floats, Ints
from bayeslm.errors import InputError, check_choice, check_count, check_kind, warn_all
from bayeslm.likelihood.simulation import draw_path, path_predictors
from bayeslm.limits import check_limit
from bayeslm.results.base import Result, check_result
from bayeslm.results.fit import Fit
from bayeslm.seeds import resolve_seed, stream

Delta = float | Mapping[Label, float]


@dataclass(frozen=True, repr=False, eq=False)
class Imputations:
    """Completed data sets. Iterate over it for the frames; each is made when it is asked for."""

    _grid: Grid
    _draws: list[tuple[Floats, Ints]]  # parameters, and a path given them and the data
    _shift: Floats  # of each subject's linear predictor after dropout
    _shifted: int  # which response
    seed: int

    def __len__(self) -> int:
        return len(self._draws)

    def shifted(
        self, delta: Delta, by: str | None = None, response: str | None = None
    ) -> "Imputations":
        """The same parameters and paths with another ``delta``."""
        structure, panel = self._grid.structure, self._grid.panel
        delta = dict(delta) if isinstance(delta, pd.Series) else delta
        check_kind("delta", delta, Real | Mapping, "a number, or a dict from arms to numbers")
        if isinstance(delta, Mapping) and by is None:
            raise InputError("A delta for each arm needs by, the column of arms.")
        arms = Arms.of(panel, by)
        by_arm = np.zeros(len(arms.levels))
        for arm, shift in delta.items() if isinstance(delta, Mapping) else [(None, delta)]:
            by_arm[slice(None) if arm is None else arms.position(arm)] = shift
        if not np.isfinite(by_arm).all():
            raise InputError(f"delta must be finite, not {delta}.")
        index = 0
        if by_arm.any():
            names = structure.formulas.response_names
            design = structure.designs[position_among(names, response or names[0], "response")]
            if len(design.centre) > 1:
                raise InputError(
                    "delta is not supported with the categorical family: it has no direction."
                )
            index = Outcome.choose(structure, response, None).index
        dropped_out = panel.lengths < panel.follow_up
        return replace(self, _shift=by_arm[arms.of_subject] * dropped_out, _shifted=index)

    def _responses(self, number: int) -> list[Floats]:
        grid, (values, path), completed = self._grid, self._draws[number], []
        after = grid.cells.occasion >= grid.panel.lengths[grid.cells.subject]
        along = path_predictors(grid.problem, values, path)[: len(grid.structure.outcomes)]
        for index, (response, (eta, extra)) in enumerate(
            zip(grid.problem.responses, along, strict=False)
        ):
            eta = eta + (index == self._shifted) * after * self._shift[grid.cells.subject]
            drawn = response.family.sample(
                stream(self.seed, 11, number, index), eta, extra, response.trials
            )
            completed.append(np.where(np.isnan(response.y), drawn, response.y))
        return completed

    @cached_property
    def _covariates(self) -> ColumnsByName:
        grid, spec = self._grid, self._grid.structure.spec
        names = [
            name
            for name in (*grid.structure.formulas.covariates, spec.weights)
            if name not in (spec.time, "S", None)
        ]
        # A covariate that no imputed occasion needs, such as a baseline value, stays as given.
        return {name: grid.panel.column_where_known(name, grid.cells) for name in names if name}

    def __getitem__(self, number: Any) -> Any:
        if isinstance(number, slice):
            return [self[each] for each in range(len(self))[number]]
        number, grid = range(len(self))[number], self._grid
        columns, outcomes = dict(self._covariates), grid.structure.outcomes
        for design, response, y in zip(
            outcomes, grid.problem.responses, self._responses(number), strict=False
        ):
            columns[design.name] = design.family.decode(y)
            flag = (
                "imputed"
                if len(outcomes) == 1 and "imputed" not in columns
                else f"{design.name}_imputed"
            )
            columns[flag] = np.isnan(response.y)
        return grid.keys(columns)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self[number] for number in range(len(self)))

    def to_frame(self) -> pd.DataFrame:
        """All of them stacked, numbered from 1 in the column ``imputation``."""
        frames = list(self)
        name = "imputation_" if "imputation" in frames[0] else "imputation"
        return (
            pd.concat(frames, keys=range(1, len(self) + 1), names=[name])
            .reset_index(0)
            .reset_index(drop=True)
        )

    def pool(self, analysis: Callable[[pd.DataFrame], Any], level: float = 0.95) -> pd.DataFrame:
        """Run ``analysis`` on each. It returns (estimates, standard errors), or a statsmodels result."""
        outputs = [analysis(frame) for frame in self]
        pairs = [
            (output.params, output.bse) if hasattr(output, "bse") else output for output in outputs
        ]
        check_kind("What analysis returns", pairs[0], tuple | list, "(estimates, standard errors)")
        estimates, errors = ([pd.Series(pair[k]) for pair in pairs] for k in (0, 1))
        return pool(estimates, errors, df=getattr(outputs[0], "df_resid", np.inf), level=level)

    def contrast(
        self,
        by: str,
        kind: str = "difference",
        *,
        occasion: Label = None,
        reference: Label = None,
        response: str | None = None,
        category: Label = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each arm's mean against the reference's at one occasion, the last by default, pooled."""
        check_choice("kind of contrast", kind, CONTRASTS)
        grid, weights = self._grid, self._grid.structure.weights
        arms, outcome = Arms.of(grid.panel, by), Outcome.choose(grid.structure, response, category)
        t = occasion_position(grid.panel, occasion)
        (base, others), estimates, errors = arms.against(reference), [], []
        for number in range(len(self)):
            y = outcome.of_responses(
                self._responses(number)[outcome.index], grid.problem.responses[outcome.index].trials
            )
            final = y.reshape(grid.shape)[:, t]
            means, variances = arms.means(final, weights), arms.variances_of_means(final, weights)
            if kind == "ratio":
                check_ratio(means)
                means, variances = np.log(means), variances / means**2
            estimates.append(means[others] - means[base])
            errors.append(np.sqrt(variances[others] + variances[base]))
        pooled = pool(estimates, errors, df=weights.sum() - len(arms.levels), level=level)
        if kind == "ratio":
            pooled[["estimate", "lower", "upper"]] = np.exp(pooled[["estimate", "lower", "upper"]])
            pooled["se"] *= pooled["estimate"]
        pooled.index = pd.Index([arms.levels[arm] for arm in others], name=by)
        pooled.attrs["effect"] = (
            f"{kind} in {outcome.label} at {grid.panel.occasion_name} {grid.panel.occasions[t]}"
        )
        pooled.attrs["reference"] = arms.levels[base]
        return pooled

    def __repr__(self) -> str:
        return f"<Imputations: {len(self)} completed data sets; seed {self.seed}>"


def impute(
    result: Result,
    m: int = 20,
    *,
    delta: Delta = 0.0,
    by: str | None = None,
    response: str | None = None,
    seed: Seed = None,
) -> Imputations:
    """``m`` completed data sets. Each draws parameters, then paths, then responses.

    ``delta`` is added to the linear predictor after dropout, but not in gaps: one number, or a dict
    from the values of ``by`` to numbers.
    """
    check_result(result)
    check_count("m", m)
    if (result.structure.weights != 1).any():
        raise InputError(
            "Imputation is not supported with weights: each copy of a subject needs imputations "
            "of its own. Give the copies their own ids and rows."
        )
    seed, grid = resolve_seed(seed), Grid(result.structure, result.structure.panel)
    check_limit("array cells", m * grid.problem.n_cells, "The table of imputed paths")
    if isinstance(result, Fit) and result.is_singular:
        warn_all(
            [
                "Some parameters of this fit have no standard error. The imputations hold them "
                "fixed, so pooled intervals may be too narrow. Try imputing from sample()."
            ]
        )
    rng, evidence = stream(seed, 10), grid.evidence
    draws = [
        (values, draw_path(evidence, values, rng, given_data=True))
        for values in result.plausible_values(m, rng)
    ]
    return Imputations(grid, draws, np.zeros(grid.shape[0]), 0, seed).shifted(delta, by, response)
