"""Which columns of a wide frame are one variable's waves, and what times their names say."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bayeslm.data.names import loose_name, wave_forms
from bayeslm.data.units import COUNTERS, DURATIONS, across_a_century, in_one_unit
from bayeslm.errors import Caution, InputError, listing, spelt

ADVICE = "List the waves in time order in wide (--wide A,B,C)."
_NAMED_VISIT = (
    "base|baseline|bl|bsl|pre|pretest|post|posttest|screen|screening|scr|follow|followup|up|end|"
    "endline|endpoint|eot|eos|final|last|first|mid|midline|start|entry|exit|before|after|discharge|"
    "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|spring|summer|autumn|fall|winter|q"
)
_TIME_WORDS = {*_NAMED_VISIT.split("|"), *DURATIONS, *COUNTERS}


class Wave(NamedTuple):
    """A column of a wide frame, such as y_week4, with the number and the word in its name."""

    label: str
    digits: str
    word: str

    @property
    def number(self) -> float:
        return float(self.digits)

    @property
    def unit(self) -> str:
        return DURATIONS.get(self.word, "")


def numbered_waves(labels: Iterable[str], name: str) -> list[Wave]:
    """The columns that are named as the variable with a number."""
    forms = [re.compile(form) for form in wave_forms(re.escape(loose_name(name)))]
    found = []
    for label in labels:
        for form in forms:
            if match := form.fullmatch(loose_name(label)):
                found.append(Wave(label, digits=match["number"], word=match["word"] or ""))
                break
    return found


def in_first_edition(waves: Iterable[Wave], name: str) -> list[Wave]:
    """The waves whose names counted as such in edition 1."""
    ending = r"(?:[ _.]?|[ _.](?:t|time|w|wave|v|visit|week|month|year)[ _.]?)\d+"
    form = re.escape(loose_name(name)) + ending
    return [wave for wave in waves if re.fullmatch(form, loose_name(wave.label))]


def other_waves(labels: Iterable[str], name: str) -> tuple[list[str], list[str]]:
    """Columns such as y_baseline, which are named for a time, and those such as y_total."""
    stem = re.escape(loose_name(name))
    timed = []
    others = []
    for label in labels:
        match = re.fullmatch(f"{stem}(.+)|(.+){stem}", loose_name(label))
        if match is None or numbered_waves([label], name):
            continue
        suffix, prefix = match.groups()
        rest = suffix or prefix[::-1]  # read outwards from the variable's name
        words = set(re.findall(r"[^\W\d_]+", suffix or prefix))
        has_separator = rest[0] in " _.-"
        # In "my" or "pred", the single letters beside y or pre are not a time.
        has_whole_words = suffix and words and min(len(word) for word in words) > 1
        if words <= _TIME_WORDS and (has_separator or has_whole_words):
            is_timed = not re.match(r"\d+[ _.]", rest)  # y1_time is about y1.
        elif has_separator or (suffix and suffix[0].isdigit()):
            is_timed = not words
        else:
            continue
        if is_timed:
            timed.append(label)
        else:
            others.append(label)
    return timed, others


def _unclear(waves: Sequence[Wave], why: str) -> InputError:
    return InputError(
        f"The order of the wide columns {listing([w.label for w in waves])} is unclear: {why}. "
        f"{ADVICE}"
    )


def _full_years(waves: Sequence[Wave]) -> list[float] | None:
    """Years for two-digit numbers that pass 2000, where the order of the columns agrees."""
    numbers = [wave.number for wave in waves]
    widths = {len(wave.digits) for wave in waves}
    if any(re.match(r"0\d", wave.digits) for wave in waves) and (1 in widths or widths >= {4}):
        raise _unclear(waves, "a number that begins with 0 may be a fraction or a date")
    if any(wave.unit and wave.unit != "year" for wave in waves):
        return None
    if 2 in widths and any(1900 < number < 2100 for number in numbers):
        raise _unclear(waves, "they mix years of two digits and of four")
    years = across_a_century(numbers)
    if years is None or (1 in widths and numbers == sorted(numbers)):
        return None
    if years != sorted(years) or 1 in widths:
        raise _unclear(waves, "the numbers may be years on both sides of 2000")
    return years


def wave_times(variables: Sequence[Sequence[Wave]]) -> tuple[dict[str, float], str]:
    """Each column's time, and what was assumed for it, if anything. A response comes first."""
    waves = [wave for own in variables for wave in own]
    units = {wave.unit for wave in waves if wave.number and wave.unit}
    has_mixed_words = any(
        len({wave.unit or wave.word for wave in own if wave.number}) > 1 for own in variables
    )
    if len(units) > 1 or has_mixed_words:
        scaled = in_one_unit([(wave.number, wave.word) for wave in waves])
        if scaled is None:
            raise _unclear(waves, "they count time in different ways")
        times, unit = scaled
        how = f"are in several units, and were read in {unit}s"
    elif years := _full_years(variables[0]):
        times = [
            wave.number + (1900 if wave.number + 1900 >= min(years) else 2000) for wave in waves
        ]
        how = "were read as years"
    else:
        return {wave.label: wave.number for wave in waves}, ""
    by_label = {wave.label: time for wave, time in zip(waves, times, strict=True)}
    own = sorted((wave.label for wave in variables[0]), key=by_label.__getitem__)
    return by_label, (
        Caution(
            "wave_times_assumed",
            f"The numbers of the wide columns {how}: "
            f"{listing([f'{label} at {spelt(by_label[label])}' for label in own])}. To set the order "
            "and the times yourself, list the columns in wide (--wide) and their times in occasions.",
        )
    )
