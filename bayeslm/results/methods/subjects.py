"""What a result says about the subjects: their states, and new data like theirs."""

from collections.abc import Sequence

import pandas as pd

from bayeslm.errors import check_count, check_level
from bayeslm.forecast.simulated_frame import simulate_frame
from bayeslm.help_text import documented
from bayeslm.results.derived import decoding
from bayeslm.results.derived.classification import Classification, Classifier
from bayeslm.results.methods.estimates import EstimateMethods
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.aliases import Frame, Label, Seed


@documented()
class SubjectMethods(EstimateMethods):
    """Decoding, classification and simulation."""

    def decode(
        self, method: str = "local", data: "Frame | None" = None, *, times: Sequence[Label] = ()
    ) -> pd.DataFrame:
        """A state for every occasion up to dropout, with the probability of each.

        Parameters
        ----------
        method : {"local", "filtered", "viterbi"}
            The likeliest state given all of a subject's data, or given the data so far; or the
            likeliest whole path.
        data : DataFrame, optional
            Other subjects to decode.
        times : list, optional
            Go on after dropout: to these later occasions, or to any real times.

        Returns
        -------
        DataFrame
            The subject and the time, ``S``, ``observed``, ``state``, and ``p_1`` to ``p_J``. Classes
            and random effects add their own columns. A name that the data use gets a trailing ``_``.

        Examples
        --------
        {example fit}
        >>> fit.decode().columns.tolist()
        ['id', 'week', 'S', 'observed', 'state', 'p_1', 'p_2']
        """
        structure = self.structure
        panel = structure.panel if data is None else structure.prepared.other_subjects(data)
        return decoding.decode(
            structure, panel, self.decoding_values(), self.one_point, method, times
        )

    def classification(self, level: float = 0.95, *, of: str = "states") -> Classification:
        """The classification table, and the entropy as Mplus defines it.

        Each occasion up to a subject's last visit is assigned to its most likely state. If nobody
        changes state, each subject is assigned once.

        Parameters
        ----------
        {level}
        of : {"states", "classes"}
            What to classify.

        Returns
        -------
        Classification
            With ``table``, ``counts``, ``probabilities``, ``entropy`` and ``entropy_interval``.

        Examples
        --------
        {example fit}
        >>> found = fit.classification()
        >>> found.table.shape, found.entropy > 0.7
        ((2, 2), True)
        """
        check_level(level)
        classifier = Classifier(self.structure, of, self.decoding_values())
        return classifier.classification(self.interval(classifier, level, "logit", costly=True))

    def sample_states(self, draws: int = 100, seed: Seed = None) -> pd.DataFrame:
        """Whole paths of states given the data, by forward filtering and backward sampling.

        Parameters
        ----------
        draws : int, default 100
            The number of paths for each subject.
        {seed}

        Returns
        -------
        DataFrame
            The subject and the time, ``draw`` and ``state``, and ``class`` if there are classes.

        Examples
        --------
        {example fit}
        >>> fit.sample_states(2, seed=1).columns.tolist()
        ['id', 'week', 'draw', 'state']
        """
        check_count("draws", draws)
        return decoding.paths_frame(self.structure, self.decoding_values(draws), stream(seed))

    def _shares(self, at_attrition: bool, draws: int, level: float, seed: Seed) -> pd.DataFrame:
        check_count("draws", draws)
        check_level(level)
        rng = stream(self.seed if seed is None else seed, Stream.STATE_SHARES)
        return decoding.state_shares(
            self.structure, self.decoding_values(draws), rng, at_attrition, level
        )

    def occupancy(self, draws: int = 500, level: float = 0.95, seed: Seed = None) -> pd.DataFrame:
        """The share of the subjects still in the study who are in each state, by occasion.

        Parameters
        ----------
        draws : int, default 500
            The number of sampled paths for each subject.
        {level}
        {seed}

        Returns
        -------
        DataFrame
            The occasion, ``state``, ``subjects``, ``share``, ``lower`` and ``upper``.

        Examples
        --------
        {example fit}
        >>> fit.occupancy(20).columns.tolist()
        ['week', 'state', 'subjects', 'share', 'lower', 'upper']
        """
        return self._shares(at_attrition=False, draws=draws, level=level, seed=seed)

    def state_at_attrition(
        self, draws: int = 500, level: float = 0.95, seed: Seed = None
    ) -> pd.DataFrame:
        """The share of subjects in each state at their last visit, by S.

        Parameters
        ----------
        draws : int, default 500
            The number of sampled paths for each subject.
        {level}
        {seed}

        Returns
        -------
        DataFrame
            ``S``, ``state``, ``subjects``, ``share``, ``lower`` and ``upper``.

        Examples
        --------
        {example fit}
        >>> fit.state_at_attrition(20).columns.tolist()
        ['S', 'state', 'subjects', 'share', 'lower', 'upper']
        """
        return self._shares(at_attrition=True, draws=draws, level=level, seed=seed)

    def simulate(self, seed: Seed = None) -> pd.DataFrame:
        """A new data set on the same design, at the estimate or at a posterior draw.

        Parameters
        ----------
        {seed}

        Returns
        -------
        DataFrame
            The model's columns with new responses, and the true ``state``.

        Examples
        --------
        {example fit}
        >>> again = model.replace(data=fit.simulate(seed=1))
        """
        rng = stream(seed)
        draws = self.decoding_values()
        return simulate_frame(self.structure, draws[rng.integers(len(draws))], rng)
