"""The back end for responses that depend on no unseen one: the states' probabilities are exact."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayeslm.forecast.setting import Setting
from bayeslm.forecast.unseen import Drawn, Limits, Mixture
from bayeslm.likelihood import logspace
from bayeslm.likelihood.course import Course, run, steps, survival_along
from bayeslm.likelihood.fused.paths import sampled_path
from bayeslm.likelihood.simulation import draw_path
from bayeslm.type_names.arrays import Floats


@dataclass(frozen=True, eq=False)
class ExactStates:
    """``shifts`` are (outcomes, rows), and are added to the linear predictors."""

    setting: Setting

    def carried_on(self, values: Floats, given: Floats | None) -> Course:
        """The course after the cells that the evidence settles, whose states are ``given``."""
        setting = self.setting
        problem = setting.problem
        if given is not None and setting.reasons is None:
            return Course(living=given, exits=np.zeros((problem.n_cells, 0)))
        step = steps(problem, values, setting.reasons)
        return run(problem, step, setting.first_states(values), setting.known, given)

    def course(self, values: Floats, shifts: Floats | None = None) -> Course:
        if self.setting.evidence is None:
            return self.carried_on(values, None)
        shifted = self.setting.shifted_evidence(shifts)
        if shifted is None:
            return self.carried_on(values, self.setting.likelihood.smoothed(values))
        return self.carried_on(values, logspace.expectations(shifted, values).smoothed)

    def _mixture(self, values: Floats, index: int, living: Floats) -> Mixture:
        problem = self.setting.asked.problem
        response = problem.outcomes[index]
        eta, extra = response.predictors(
            problem.space, problem.layout.split(values).responses[index]
        )
        probs = living if len(response.y) == problem.n_cells else living[:, response.cells]
        survival = np.ones(len(response.y))
        if self.setting.reasons is not None:
            survival = np.where(self.setting.may_have_ended, probs.sum(axis=0), 1.0)
            probs = probs / np.maximum(survival, 1e-300)
        return Mixture(
            family=response.family,
            eta=eta,
            extra=extra,
            trials=response.trials,
            probs=probs,
            survival=survival,
        )

    def mixture(self, values: Floats, index: int, shifts: Floats | None = None) -> Mixture:
        mixture = self._mixture(values, index, self.course(values, shifts).living)
        if shifts is not None:
            mixture.eta[...] += shifts[index]
        return mixture

    def draw(
        self,
        values: Floats,
        uniforms: Floats,
        lifespans: Floats,
        bounds: Sequence[Limits],
        shifts: Floats | None,
    ) -> list[Drawn]:
        """One trajectory for each subject, along a path that is drawn given their data.

        ``uniforms`` is (1 + outcomes, cells), and ``lifespans`` has a uniform for each subject.
        """
        setting = self.setting
        problem = setting.asked.problem
        numbers = setting.rows.numbers
        shifted = setting.shifted_evidence(shifts)
        if shifted is None:
            path = sampled_path(setting.likelihood, values, uniforms[0])
        else:
            path = draw_path(shifted, values, uniforms[0], given_data=True)
        alive = None
        if setting.reasons is not None:
            survival = survival_along(setting.problem, values, path, setting.reasons, setting.known)
            alive = (lifespans[setting.rows.cells.subject] < survival[numbers]).astype(float)[None]
        params = problem.layout.split(values).responses
        found = []
        for index, response in enumerate(problem.outcomes):
            eta, extra = response.along(problem.space, params[index], path[numbers])
            if shifts is not None:
                eta = eta + shifts[index]
            drawn = Drawn(
                family=response.family,
                eta=eta[:, None],
                extra=extra[:, None],
                trials=response.trials,
                uniforms=uniforms[1 + index, numbers][None],
                bounds=bounds[index],
                alive=alive,
            )
            found.append(drawn)
        return found
