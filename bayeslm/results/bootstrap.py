"""The outcome of a parametric bootstrap."""

from collections import Counter
from dataclasses import dataclass

import pandas as pd

from bayeslm.errors import check_level
from bayeslm.results.presentation.summary import Summarised, Summary, Table


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Summarised):
    _original: pd.DataFrame
    replicates: pd.DataFrame  # a row for each, NaN where it failed; states aligned with the fit's
    failures: dict[int, str]
    seed: int

    @property
    def n_failed(self) -> int:
        return len(self.failures)

    @property
    def se(self) -> pd.Series:
        return self.replicates.std().rename("se")

    @property
    def warnings(self) -> list[str]:
        if not self.failures:
            return []
        reasons = "; ".join(
            f"{count} {reason}" for reason, count in Counter(self.failures.values()).items()
        )
        return [
            f"{self.n_failed} of {len(self.replicates)} bootstrap replicates failed ({reasons}). "
            "The standard errors use the others, and may be too small. Try method='map' or "
            "sample()."
        ]

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """As ``Fit.estimates``, with bootstrap standard errors and percentile intervals."""
        check_level(level)
        lower, upper = (self.replicates.quantile(q) for q in ((1 - level) / 2, (1 + level) / 2))
        return self._original.assign(se=self.se, lower=lower, upper=upper)

    def summary(self) -> Summary:
        table = self.estimates().assign(information_se=self._original["se"]).drop(columns="block")
        line = f"{len(self.replicates)} replicates, {self.n_failed} failed; seed {self.seed}"
        return Summary(
            "Parametric bootstrap", [line], [Table("Estimates", table.reset_index())], self.warnings
        )
