"""Some of a forecast's unseen responses, under an assumption about life after an event."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayeslm.analysis.imputation.after_dropout import refuse_without_direction
from bayeslm.errors import InputError, warn_all
from bayeslm.forecast.blanks import blanks
from bayeslm.forecast.forecast import Forecast
from bayeslm.forecast.histories import FOR_IMPUTATIONS
from bayeslm.forecast.rules import Switch
from bayeslm.forecast.unseen import Drawn, Expected, Limits, Mixture
from bayeslm.running.seeds import Stream, stream
from bayeslm.type_names.arrays import Bools, Floats


def _either(first: Bools, ours: Floats | None, theirs: Floats | None) -> Floats | None:
    return None if ours is None or theirs is None else np.where(first, ours, theirs)


class Imputer:
    """Works only on the subjects who lack a response, with one likelihood for all the draws.

    ``wanted`` marks, for each response, the forecast's rows to fill in.
    """

    def __init__(self, forecast: Forecast, switch: Switch | None, wanted: Sequence[Bools]) -> None:
        who = np.unique(forecast.cells.subject[np.any(wanted, axis=0)])
        if not len(who):  # A problem needs a subject.
            who = forecast.cells.subject[:1]
        theirs = np.isin(forecast.cells.subject, who)
        self._wanted = [marks[theirs] for marks in wanted]
        self._plain = replace(forecast, size=FOR_IMPUTATIONS).take(who)
        self._ruled = self._plain.under(None if switch is None else switch.take(who))
        self._unaffected = self._before_their_event()
        for index in range(len(wanted)):
            self._check(index)

    def _before_their_event(self) -> Bools:
        """The rows that a rule leaves alone: gaps before an event that no response follows."""
        subjects, occasions = self._plain.cells
        switch = self._ruled.switch
        if switch is None:
            return np.zeros(len(subjects), bool)
        is_last = (switch.rules > 0) & (self._plain.panel.lengths <= switch.since)
        return is_last[subjects] & (occasions < switch.since[subjects])

    def _check(self, index: int) -> None:
        wanted = self._wanted[index]
        if not wanted.any():
            return
        causes = blanks(self._ruled, index, wanted, to_draw=True).causes
        if causes:
            raise InputError(" ".join(causes))
        switch = self._ruled.switch
        if switch is not None:
            sets_the_mean = ~np.isnan(switch.departure().lead)
            if (wanted & ~self._unaffected & sets_the_mean[self._plain.cells.subject]).any():
                refuse_without_direction(
                    self._plain.structure.outcomes[index].family, switch.strategy
                )

    def _one_draw(
        self, values: Floats, seed: int, number: int, bounds: Sequence[Limits]
    ) -> list[Drawn]:
        found = self._ruled.draw(values, stream(seed, Stream.IMPUTATION, number), bounds)
        if (self._unaffected & np.any(self._wanted, axis=0)).any():
            plain = self._plain.draw(values, stream(seed, Stream.IMPUTATION, number), bounds)
            found = [
                replace(
                    ruled,
                    eta=np.where(self._unaffected, own.eta, ruled.eta),
                    extra=np.where(self._unaffected, own.extra, ruled.extra),
                    uniforms=np.where(self._unaffected, own.uniforms, ruled.uniforms),
                )
                for own, ruled in zip(plain, found, strict=True)
            ]
        return [
            drawn.take(slice(None), own) for drawn, own in zip(found, self._wanted, strict=True)
        ]

    def drawn(self, parameters: Floats, seed: int, bounds: Sequence[Limits] = ()) -> list[Drawn]:
        """For each response: one imputation for each set of parameters."""
        sets = [self._one_draw(values, seed, k, bounds) for k, values in enumerate(parameters)]
        if self._ruled.has_gaps:
            warn_all(self._ruled.histories.warnings)
        return [Drawn.stacked(list(parts)) for parts in zip(*sets, strict=True)]

    def _mixture(self, index: int, values: Floats) -> Mixture:
        wanted = self._wanted[index]
        ruled = self._ruled.mixture(values, index).take(wanted)
        unaffected = self._unaffected[wanted]
        if not unaffected.any():
            return ruled
        plain = self._plain.mixture(values, index).take(wanted)
        return replace(
            ruled,
            eta=np.where(unaffected, plain.eta, ruled.eta),
            probs=np.where(unaffected, plain.probs, ruled.probs),
            settled=_either(unaffected, plain.settled, ruled.settled),
        )

    def expected(self, index: int, parameters: Floats) -> Expected:
        """One response's distribution under each set of parameters."""
        mixtures = [self._mixture(index, values) for values in parameters]
        return Expected.stacked(mixtures, self._plain.can_end)
