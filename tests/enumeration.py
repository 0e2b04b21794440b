"""The model written out naively: every path of every subject, with SciPy's densities.

It shares nothing with the package but the names of the parameters.
"""

import itertools
import re

import numpy as np
from scipy import special, stats

INVERSE = {
    None: special.expit,
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
}


class Enumeration:
    def __init__(self, model, frame, theta, families, links=None, **options):
        self.frame, self.families, self.links = frame, families, links or {}
        self.theta = dict(zip(model.parameter_names, theta, strict=True))
        self.J, self.T, self.options = options["states"], frame.t.max(), options

    def linear(self, pattern, row):
        """The sum of parameter times covariate over the names that match."""
        matches = ((re.fullmatch(pattern, name), value) for name, value in self.theta.items())
        return sum(value * ({"Intercept": 1} | row)[match[1]] for match, value in matches if match)

    def eta(self, head, row, state, group):
        head = re.escape(head)
        shared = self.linear(rf"{head}(\w+)", row) + self.linear(
            rf"{head}(?!class)(\w+)\[{state}\]", row
        )
        return shared + self.theta.get(f"{head}class[{group}]".replace("\\", ""), 0)

    def extra(self, head, name, state):
        key = f"log({head}{name}[{state}])"
        return np.exp(self.theta[key if key in self.theta else f"log({head}{name})"])

    def density(self, name, row, state, group):
        family, y, inverse = self.families[name], row[name], INVERSE[self.links.get(name)]
        head = f"{name}~" if len(self.families) > 1 else ""
        offset = row["o"] if self.options.get("offset") and name == "y" else 0
        levels = sorted(self.frame[name].dropna().astype(int).unique())
        if family == "categorical":
            logits = [0] + [
                self.eta(f"{name}[{c}]~", row, state, group) + offset for c in levels[1:]
            ]
            return special.softmax(logits)[levels.index(y)]
        eta = self.eta(head, row, state, group) + offset
        if family == "ordinal":
            steps = [
                self.extra(head, f"cutpoint {a}|{b}", state)
                for a, b in itertools.pairwise(levels[1:])
            ]
            cuts = [-np.inf, 0, *np.cumsum(steps), np.inf]
            return inverse(eta - cuts[levels.index(y)]) - inverse(eta - cuts[levels.index(y) + 1])

        def extra(label):
            return self.extra(head, label, state)

        mean = np.exp(eta)
        return {
            "bernoulli": lambda: stats.bernoulli.pmf(y, inverse(eta)),
            "binomial": lambda: stats.binom.pmf(y, row["trials"], inverse(eta)),
            "poisson": lambda: stats.poisson.pmf(y, mean),
            "negative_binomial": lambda: stats.nbinom.pmf(
                y, extra("size"), 1 / (1 + mean / extra("size"))
            ),
            "gaussian": lambda: stats.norm.pdf(y, eta, extra("sd")),
            "student_t": lambda: stats.t.pdf(y, extra("df"), eta, extra("scale")),
            "gamma": lambda: stats.gamma.pdf(y, extra("shape"), scale=mean / extra("shape")),
        }[family]()

    def choice(self, label, row, chosen, choices):
        if chosen not in choices:
            return 0.0
        logits = [self.linear(re.escape(label.format(c)) + r":(\w+)", row) for c in choices]
        return special.softmax(logits)[choices.index(chosen)]

    def move(self, history, state, row):
        origin, options = history[-1], self.options
        if options.get("transition", "S") is None or origin in options.get("absorbing", ()):
            return float(state == origin)
        choices = [
            j for j in range(1, self.J + 1) if (origin, j) not in options.get("forbidden", ())
        ]
        remembered = ",".join(map(str, history[-options.get("order", 1) :]))
        return self.choice(f"transition[{remembered}->{{}}]", row, state, choices)

    def occasion(self, before, row, state, group):
        seen = [name for name in self.families if not np.isnan(row[name])]
        probability = np.prod([self.density(name, row, state, group) for name in seen])
        if (
            self.options.get("hazard")
            and before
            and not all(np.isnan(before[name]) for name in self.families)
        ):
            hazard = special.expit(self.eta("hazard~", before, state, group))
            probability *= hazard if row["t"] > row["S"] else 1 - hazard
        return probability

    def joint(self, subject, upto=None):
        """P(class, path, responses) for every class and path, over the first ``upto`` occasions."""
        own = self.frame[self.frame.id == subject].sort_values("t")
        S = own.t[own[list(self.families)].notna().any(axis=1)].max()
        leaves = bool(self.options.get("hazard")) and not np.any(own.get("ended"))
        rows = own[own.t <= (upto or S + leaves)].assign(S=S).to_dict("records")
        states = list(range(1, self.J + 1))
        groups = list(range(1, self.options.get("classes", 1) + 1))
        table = {}
        for group in groups:
            emit = [
                {j: self.occasion(before, row, j, group) for j in states}
                for before, row in zip([None, *rows], rows, strict=False)
            ]
            for path in itertools.product(states, repeat=len(rows)):
                p = self.choice("membership[{}]", rows[0], group, groups)
                p *= self.choice("initial[{}]", rows[0], path[0], states)
                for t in range(1, len(rows)):
                    p *= self.move(path[:t], path[t], rows[t])
                table[group, path] = p * np.prod([emit[t][j] for t, j in enumerate(path)])
        return table

    def loglik(self):
        weights = self.frame.groupby("id").weight.first() ** bool(self.options.get("weights"))
        return sum(w * np.log(sum(self.joint(i).values())) for i, w in weights.items())
