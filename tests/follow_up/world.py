"""A small model with a yes-or-no response, worked out by listing every path and every response.

It uses nothing of the package. The times are 0 to 3 under both clocks.
"""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import linalg, optimize
from scipy.special import expit, logit

TIMES = 4
WAIT = 0.4  # in continuous time, from the last visit to the exit
REASONS = ("death", "moved")
PARAMETERS = {
    "Intercept[1]": -1.2,
    "Intercept[2]": 1.0,
    "arm": 0.9,
    "lag(y)": 1.3,
    "random_sd": 1.2,
    "initial[1]:Intercept": 0.4,
    "initial[1]:arm": -0.8,
    "transition[1->1]:Intercept": 1.0,
    "transition[1->1]:arm": 1.2,
    "transition[1->2]:Intercept": -1.0,
    "transition[1->2]:arm": -1.1,
    "transition[2->1]:Intercept": -0.6,
    "transition[2->1]:arm": -1.3,
    "hazard[death]~Intercept[1]": -2.6,
    "hazard[death]~Intercept[2]": -0.9,
    "hazard[moved]~Intercept[1]": -1.5,
    "hazard[moved]~Intercept[2]": -2.0,
    "hazard[death]~arm": -0.5,
    "hazard[moved]~arm": 0.3,
    "hazard[death]~y": 0.8,
    "hazard[moved]~y": -0.6,
    "hazard[death]~no_response_yet": -0.7,
    "hazard[moved]~no_response_yet": 0.5,
    "hazard[death]~random_loading": 1.3,
    "hazard[moved]~random_loading": -0.4,
}
P = PARAMETERS


@dataclass(frozen=True)
class World:
    continuous: bool = False
    exits: bool = False
    random: bool = False
    lag: bool = False
    response_in_hazard: bool = False
    early_exits: bool = False

    @cached_property
    def nodes(self):
        points, weights = np.polynomial.hermite_e.hermegauss(40 if self.random else 1)
        return points, weights / weights.sum()

    def rates(self, arm, y, first=False):
        """(nodes, states, reasons) intensities, or on a grid odds against staying."""
        table = np.zeros((len(self.nodes[0]), 2, 2))
        for (r, reason), state in itertools.product(enumerate(REASONS), range(2)):
            eta = P[f"hazard[{reason}]~Intercept[{state + 1}]"] + P[f"hazard[{reason}]~arm"] * arm
            eta += P[f"hazard[{reason}]~y"] * y * self.response_in_hazard
            eta += P[f"hazard[{reason}]~no_response_yet"] * first
            table[:, state, r] = np.exp(eta + P[f"hazard[{reason}]~random_loading"] * self.nodes[0])
        return table * self.exits

    def chances(self, arm, y, first=False):
        odds = self.rates(arm, y, first)
        return odds / (1 + odds.sum(axis=2, keepdims=True))

    def moves(self, arm):
        def linear(move):
            return P[f"transition[{move}]:Intercept"] + P[f"transition[{move}]:arm"] * arm

        if self.continuous:
            up, down = np.exp([linear("1->2"), linear("2->1")])
            return np.array([[-up, up], [down, -down]])
        return expit(np.outer([linear("1->1"), linear("2->1")], [1, -1]))

    @cache  # noqa: B019
    def step(self, chain_arm, hazard_arm, y, operating, length=1.0):
        """(nodes, from, to) to move and not leave for one of the ``operating`` reasons."""
        if self.continuous:
            leak = self.rates(hazard_arm, y)[..., :operating].sum(axis=2)
            return linalg.expm((self.moves(chain_arm) - leak[..., None] * np.eye(2)) * length)
        staying = 1 - self.chances(hazard_arm, y)[..., :operating].sum(axis=2)
        return self.moves(chain_arm) * staying[:, None]

    def step_of_leaving(self, arms, t, y, reason):
        """Into the first missed visit, for a subject who left for that reason or was censored."""
        before = arms[t - 1]
        if not self.continuous:
            if reason is None or not self.exits:
                return self.step(arms[t], before, y, 1)
            return self.moves(arms[t]) * self.chances(before, y)[:, None, :, 1]
        until_then = self.step(before, before, y, 2, WAIT)
        if reason is not None and self.exits:
            until_then = until_then * self.rates(before, y)[:, None, :, 1]
        return until_then @ self.step(arms[t], arms[t], y, 1, 1 - WAIT)

    def first_states(self, arm):
        return expit((P["initial[1]:Intercept"] + P["initial[1]:arm"] * arm) * np.array([1, -1]))

    def chance_of_yes(self, arm, previous, shift):
        """(nodes, states)."""
        eta = P["arm"] * arm + P["lag(y)"] * previous * self.lag + shift
        by_state = np.array([P["Intercept[1]"], P["Intercept[2]"]])
        return expit(eta + by_state + P["random_sd"] * self.nodes[0][:, None])

    def total(self, data, end, arms, step_into, start, shifts, yes_at=None):
        """The sum over all paths and responses up to ``end`` that agree with the data."""
        options = [(0, 1) if np.isnan(y) else (int(y),) for y in data[: end + 1]]
        if yes_at is not None:
            options[yes_at] = tuple(y for y in options[yes_at] if y == 1)
        paths = np.array(list(itertools.product((0, 1), repeat=end + 1))).T
        first = self.nodes[1][:, None] * self.first_states(arms[0]) * start
        steps = cache(step_into)
        total = 0.0
        for ys in itertools.product(*options):
            weights = first[:, paths[0]]  # (nodes, paths)
            for t in range(end + 1):
                if t:
                    weights = weights * steps(t, ys[t - 1])[:, paths[t - 1], paths[t]]
                if t or not self.lag:
                    yes = self.chance_of_yes(arms[t], ys[t - 1], shifts[t])[:, paths[t]]
                    weights = weights * (yes if ys[t] else 1 - yes)
            total += weights.sum()
        return total

    def enrolment(self, arm, operating):
        """(nodes, states) to reach the first visit."""
        return 1 - self.chances(arm, 0, True)[..., :operating].sum(axis=2) * self.early_exits

    def population(self, first_response, arms, end, operating, shifts=(0,) * TIMES, leaves=None):
        """Given the covariates: the chance of not having left by ``end``, and the mean then."""
        data = [first_response if self.lag else np.nan, *[np.nan] * 3]

        def step_into(t, y):
            if leaves is not None and leaves == t - 1 and self.continuous:
                own = self.step(arms[t - 1], 0, y, 0, WAIT)
                return own @ self.step(arms[t], 0, y, 0, 1 - WAIT)
            return self.step(arms[t - self.continuous], arms[t - 1], y, operating)

        start = self.enrolment(arms[0], operating)
        alive = self.total(data, end, arms, step_into, start, shifts)
        return alive, self.total(data, end, arms, step_into, start, shifts, end) / alive

    def shifts(self, data, arm, rule):
        """The arm at each time, and what is added to the log-odds there."""
        left = int(np.max(np.flatnonzero(~np.isnan(data)), initial=-1)) + 1
        since = {"model": TIMES, "copy_reference": 0}.get(rule, left)
        arms, shifts = [arm * (t < since) for t in range(TIMES)], np.zeros(TIMES)
        if rule in ("model", "copy_reference"):
            return arms, shifts

        def shift_to_reference(own_arms, t, earlier, leaves=None):
            target = self.population(data[0], [0] * TIMES, t, 0)[1]

            def gap(shift):
                tried = [*earlier[:t], shift]
                return logit(self.population(data[0], own_arms, t, 0, tried, leaves)[1]) - logit(
                    target
                )

            return optimize.brentq(gap, -8, 8, xtol=1e-6)

        lead = 0.0
        if rule == "copy_increments" and left > self.lag:
            lead = -shift_to_reference([arm] * TIMES, left - 1, np.zeros(TIMES))
        for t in range(left, TIMES):
            shifts[t] = shift_to_reference(arms, t, shifts, left - 1) + lead
        return arms, shifts

    def given_data(self, data, arm, reason, rule="model"):
        """For each time with no response: the chance of being alive, and the mean if so."""
        arms, shifts = self.shifts(data, arm, rule if reason else "model")
        left = int(np.max(np.flatnonzero(~np.isnan(data)), initial=-1)) + 1

        def step_into(t, y):
            if t == left:
                return self.step_of_leaving(arms, t, y, reason)
            return self.step(arms[t - self.continuous], arms[t - 1], y, 2 if t < left else 1)

        start = self.enrolment(arms[0], 2)
        if left == 0 and self.early_exits:
            start = self.chances(arms[0], 0, True)[..., 1]
        evidence = self.total(data, max(left - 1, 0), arms, step_into, start, shifts)
        if 0 < left < TIMES and self.exits:
            evidence = self._with_exit(data, left, arms, step_into, start, shifts, reason)
        found = {}
        for t in np.flatnonzero(np.isnan(data)):
            end = max(t, left - 1)
            alive = self.total(data, end, arms, step_into, start, shifts)
            found[t] = (
                alive / evidence,
                self.total(data, end, arms, step_into, start, shifts, t) / alive,
            )
        return found

    def _with_exit(self, data, left, arms, step_into, start, shifts, reason):
        """The chance of the data, with the way in which follow-up ended."""

        def ending(t, y):
            if t < left:
                return step_into(t, y)
            if not self.continuous:
                return step_into(t, y) if reason else self.step(0, 0, y, 0)
            followed = self.step(arms[t - 1], arms[t - 1], y, 2, WAIT)
            return followed * self.rates(arms[t - 1], y)[:, None, :, 1] if reason else followed

        return self.total(data, left, arms, ending, start, shifts)
