"""Labelled codes, such as 9 for Refused, that a model may be taking for values."""

import re
import shlex

import pandas as pd

from bayeslm.data.names import loose_name
from bayeslm.errors import Caution, InputError, listing, name_rows, spelt

_NO_ANSWER = re.compile(
    r"\b(refus\w*|declined?|missing|unknown|skip(ped)?|inapplicable|iap|dk|n/a|non-?response"
    r"|niu|not in universe|(do|does|did)( not|n['’]?t) (know|answer|apply|remember|recall)"
    r"|(can ?not|can['’]?t) (say|choose|remember|recall)|rather not"
    r"|no (answer|response|data)|prefer not"
    r"|not (applicable|answered|asked|ascertained|assessed|available|done|known|stated|recorded))\b"
)
# These can also be a step of a scale, as Not sure is between Agree and Disagree.
_OFF_THE_SCALE = re.compile(
    r"\b(not sure|unsure|uncertain|undecided|no opinion|(hard|difficult) to say|unable to (say|assess)"
    r"|not (evaluable|evaluated|assessable|measured|tested|reported|specified|interviewed|collected)"
    r"|no (reply|information)|out of (universe|scope)|invalid|illegible|proxy)\b"
    r"|^\W*(rf|ref|na|nk|nr|nd|ne|unk|other|blank)\W*$"
)


def _words(label: str) -> str:
    return loose_name(label.replace("_", " "))


def _outlying_codes(codes: list[float], values: pd.Series) -> list[float]:
    """The codes that stand apart as missing codes do, such as -9 or 99, in whatever language."""
    typical = [code for code in codes if code < 0 or re.fullmatch(r"9*[6-9]|(\d)\1+", spelt(code))]
    # A 7 that follows a real 6 is the next step of a scale.
    apart = [
        code for code in typical if code < 0 or code - 1 not in values.array or code - 1 in typical
    ]
    others = values[~values.isin(apart)]
    if (others % 1 != 0).any():  # Measurements have labels for nothing else.
        return apart
    return [code for code in apart if code > others.max() + 1 or code < 0 <= others.min()]


def _off_the_scale(labels: dict[float, str], values: pd.Series) -> list[float]:
    """The codes beyond either end of a scale whose labels suggest that they are no part of it."""
    words = {code: _words(label) for code, label in labels.items()}
    suspect = [
        code
        for code, text in words.items()
        if _OFF_THE_SCALE.search(text) or _NO_ANSWER.search(text)
    ]
    scale = values[~values.isin(suspect)]
    if len(scale) <= 1:
        return []
    is_about_certainty = any(
        re.search(r"\b(sure|certain|confident)\b", words.get(code, "")) for code in scale[:20]
    )
    if is_about_certainty:  # Then "Not sure" is its last step.
        suspect = [code for code in suspect if not re.search("sure|certain", words[code])]
    return [code for code in suspect if not scale.min() < code < scale.max()]


def ordinal_level_warnings(column: pd.Series) -> list[str]:
    """A warning if an ordinal response that came as an ordered factor has a level such as Refused."""
    levels = [str(level) for level in column.cat.remove_unused_categories().cat.categories]
    labels = {float(position): level for position, level in enumerate(levels)}
    off_scale = _off_the_scale(labels, pd.Series(range(len(levels))))
    suspect = [
        level
        for position, level in labels.items()
        if position in off_scale or _NO_ANSWER.search(_words(level))
    ]
    if not suspect:
        return []
    flags = " ".join(shlex.quote(f"--na-values={column.name}={level}") for level in suspect)
    sentence = (
        f"Column '{column.name}' has the level {listing([repr(level) for level in suspect], 5)}, "
        f"which was fitted as a step of its scale. If that means missing, set na_values ({flags})."
    )
    return [Caution("code_may_mean_missing", sentence)]


def _with_labels(codes: list[float], labels: dict[float, str]) -> str:
    return listing([f"{spelt(code)} ({labels[code]})" for code in codes], 5)


def label_warnings(
    column: pd.Series,
    labels: dict[float, str],
    *,
    as_number: bool,
    has_slope: bool,
    was_wide: bool,
) -> list[str]:
    """A warning if a numeric column's labels show a missing code, or show it to be a factor.

    ``as_number`` says that the model computes with the codes, and ``has_slope`` that the column is
    a term by itself. To compute with a code for no answer is an error.
    """
    name = column.name
    values = column.dropna().drop_duplicates().astype(float)
    labels = {code: label for code, label in labels.items() if code in values.array}
    no_answer = [code for code, label in labels.items() if _NO_ANSWER.search(_words(label))]
    is_symmetric = set(values) == {-value for value in values}  # as a scale from -2 to 2 is
    is_like_a_factor = has_slope and len(values) > 2 and 2 * len(labels) > len(values)

    suspect = no_answer
    if not suspect and not is_symmetric:
        suspect = _outlying_codes(list(labels), values)
    if as_number and (suspect or not is_like_a_factor):
        suspect = list(dict.fromkeys([*suspect, *_off_the_scale(labels, values)]))

    if suspect:
        rows = name_rows(column.index[column.isin(suspect)].unique())
        found = f"Column '{name}' has the labelled code {_with_labels(suspect, labels)} in {rows}"
        in_column = "" if was_wide else f"{name}="
        flags = " ".join(f"--na-values='{in_column}{spelt(code)}'" for code in suspect)
        advice = f"If that means missing, set na_values ({flags})."
        if no_answer and as_number:
            if has_slope:
                advice += f" If it is a level of a factor, write C({name})."
            raise InputError(f"{found}, which cannot be used as a number. {advice}")
        return [Caution("code_may_mean_missing", f"{found}, which was fitted as a value. {advice}")]
    if is_like_a_factor:
        sentence = (
            f"Column '{name}' has value labels, {_with_labels(sorted(labels), labels)}, but its "
            f"codes get one slope. For a factor, write C({name}); to keep the slope, write I({name})."
        )
        return [Caution("labelled_codes_get_one_slope", sentence)]
    return []
