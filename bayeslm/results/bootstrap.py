"""The outcome of a parametric bootstrap."""

from collections import Counter
from dataclasses import dataclass

import pandas as pd

from bayeslm.errors import Caution, check_level
from bayeslm.help_text import documented
from bayeslm.results.presentation.summary import Summarised, Summary, Table


@documented()
@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Summarised):
    """A parametric bootstrap of a fit, as ``Fit.bootstrap`` returns it.

    Attributes
    ----------
    replicates : DataFrame
        A row for each replicate and a column for each parameter, with the states matched to the
        fit's. The row of a replicate that failed is empty.
    failures : dict
        Why each of those failed, by its number.
    seed : int
        The seed that repeats it.
    """

    _original: pd.DataFrame  # the fit's own estimates
    replicates: pd.DataFrame
    failures: dict[int, str]
    seed: int

    @property
    def n_failed(self) -> int:
        """The number of replicates that could not be fitted."""
        return len(self.failures)

    @property
    def se(self) -> pd.Series:
        """The standard deviation of each parameter over the replicates."""
        return self.replicates.std().rename("se")

    @property
    def warnings(self) -> list[str]:
        """A sentence about the replicates that failed, if any did."""
        if not self.failures:
            return []
        counts = Counter(self.failures.values())
        reasons = "; ".join(f"{count} {reason}" for reason, count in counts.items())
        sentence = (
            f"{self.n_failed} of {len(self.replicates)} bootstrap replicates failed ({reasons}). "
            "The standard errors use the others, and may be too small. Try method='map' or "
            "sample()."
        )
        return [Caution("bootstrap_failures", sentence)]

    def estimates(self, level: float = 0.95) -> pd.DataFrame:
        """The fit's estimates, with bootstrap standard errors and percentile intervals.

        Parameters
        ----------
        {level}

        Returns
        -------
        DataFrame
            A row for each parameter, with ``block``, ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        {example fit}
        >>> fit.bootstrap(5, seed=1, workers=1).estimates(level=0.9).loc["base"]
        """
        check_level(level)
        lower = self.replicates.quantile((1 - level) / 2)
        upper = self.replicates.quantile((1 + level) / 2)
        return self._original.assign(se=self.se, lower=lower, upper=upper)

    def summary(self) -> Summary:
        """The bootstrap's standard errors and intervals, beside the fit's own standard errors.

        Returns
        -------
        Summary

        Examples
        --------
        {example fit}
        >>> print(fit.bootstrap(5, seed=1, workers=1).summary())
        """
        table = self.estimates().assign(information_se=self._original["se"]).drop(columns="block")
        return Summary(
            title="Parametric bootstrap",
            lines=[f"{len(self.replicates)} replicates, {self.n_failed} failed; seed {self.seed}"],
            tables=[Table("Estimates", table.reset_index())],
            warnings=self.warnings,
        )
