"""Doubts about what the codes and levels of a column mean, given the use that a model makes of it."""

import difflib
import re
import shlex

import numpy as np
import pandas as pd

from bayeslm.data.columns import is_text
from bayeslm.data.formulas.expressions import FACTORS
from bayeslm.data.formulas.model_formulas import Formulas
from bayeslm.data.names import loose_name
from bayeslm.errors import InputError, counted, listing, name_rows, spelt
from bayeslm.limits import LIMITS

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
_RARE = 0.05  # of the count of the level that it resembles


def _far_out(codes: list[float], values: pd.Series) -> list[float]:
    """Codes that stand apart as missing codes do, such as -9 or 99, in whatever language."""
    odd = [c for c in codes if c < 0 or re.fullmatch(r"9*[6-9]|(\d)\1+", spelt(c))]
    odd = [c for c in odd if c < 0 or c - 1 not in values.array or c - 1 in odd]
    rest = values[~values.isin(odd)]
    if (rest % 1 != 0).any():  # Measurements have labels for nothing else.
        return odd
    return [c for c in odd if c > rest.max() + 1 or c < 0 <= rest.min()]


def _words(label: str) -> str:
    return loose_name(label.replace("_", " "))


def _off_the_scale(labels: dict[float, str], values: pd.Series) -> list[float]:
    """Codes beyond either end of a scale, whose labels suggest that they are no part of it."""
    words = {code: _words(text) for code, text in labels.items()}
    odd = [c for c, text in words.items() if _OFF_THE_SCALE.search(text) or _NO_ANSWER.search(text)]
    rest = values[~values.isin(odd)]
    if any(re.search(r"\b(sure|certain|confident)\b", words.get(code, "")) for code in rest[:20]):
        odd = [code for code in odd if not re.search("sure|certain", words[code])]
    return [code for code in odd if len(rest) > 1 and not rest.min() < code < rest.max()]


def _scale_warnings(column: pd.Series) -> list[str]:
    """For an ordinal response that came as an ordered factor."""
    levels = dict(enumerate(map(str, column.cat.remove_unused_categories().cat.categories)))
    codes = _off_the_scale({float(i): text for i, text in levels.items()}, pd.Series(list(levels)))
    odd = [text for i, text in levels.items() if i in codes or _NO_ANSWER.search(_words(text))]
    flags = " ".join(shlex.quote(f"--na-values={column.name}={text}") for text in odd)
    return [
        f"Column '{column.name}' has the level {listing(list(map(repr, odd)), 5)}, which was fitted "
        f"as a step of its scale. If that means missing, set na_values ({flags})."
    ] * bool(odd)


def _label_warnings(
    column: pd.Series, labels: dict[float, str], as_number: bool, has_slope: bool, was_wide: bool
) -> list[str]:
    name, values = column.name, column.dropna().drop_duplicates().astype(float)
    present = {code: text for code, text in labels.items() if code in values.array}
    refusals = [code for code, text in present.items() if _NO_ANSWER.search(_words(text))]
    centred = set(values) == {-value for value in values}
    suspect = refusals or ([] if centred else _far_out(list(present), values))
    is_factor_like = has_slope and len(values) > 2 and 2 * len(present) > len(values)
    if as_number and (suspect or not is_factor_like):
        suspect = list(dict.fromkeys([*suspect, *_off_the_scale(present, values)]))

    def named(codes: list[float]) -> str:
        return listing([f"{spelt(code)} ({present[code]})" for code in codes], 5)

    if suspect:
        where = "" if was_wide else f"{name}="
        flags = " ".join(f"--na-values='{where}{spelt(code)}'" for code in suspect)
        found = (
            f"Column '{name}' has the labelled code {named(suspect)} in "
            f"{name_rows(column.index[column.isin(suspect)].unique())}"
        )
        advice = f"If that means missing, set na_values ({flags})."
        if refusals and as_number:
            factor = f" If it is a level of a factor, write C({name})." if has_slope else ""
            raise InputError(f"{found}, which cannot be used as a number. {advice}{factor}")
        return [f"{found}, which was fitted as a value. {advice}"]
    if is_factor_like:
        return [
            f"Column '{name}' has value labels, {named(sorted(present))}, but its codes get one "
            f"slope. For a factor, write C({name}); to keep the slope, write I({name})."
        ]
    return []


def _letters(level: str) -> str:
    """Without punctuation that means nothing. A+ and A-, or 1.5 and 15, do differ."""
    between_words = r"(?<=[^\W\d])(?:[ _.-]+(?=[^\W\d])|[ _]+(?=\d))|(?<=\d)[ _]+(?=[^\W\d])"
    return re.sub(between_words, "", loose_name(level)).rstrip(" .,;:!?'\"`").lstrip(" ,;:'\"`")


def _is_slip(rare: str, common: str) -> bool:
    """One or two letters apart. Drug A and Drug B, or 10 mg and 100 mg, are not."""
    a, b = (re.findall(r"\d+|[^\w\s]|\b\w{1,3}\b", loose_name(text)) for text in (rare, common))
    return a == b and difflib.SequenceMatcher(None, _letters(rare), _letters(common)).ratio() > 0.84


def _level_warnings(column: pd.Series, is_bare: bool) -> list[str]:
    counts = column.value_counts()
    counts = counts[counts > 0]
    if len(counts) > LIMITS["factor levels"]:
        return []
    levels, sizes, warnings = list(map(str, counts.index)), counts.to_numpy(), []
    letters = list(map(_letters, levels))
    for i, level in enumerate(levels):
        first = letters.index(letters[i])
        common = np.flatnonzero(_RARE * sizes >= sizes[i]).tolist()
        # Common levels, such as yes and yes?, may well be meant.
        surely_one = first in common or loose_name(level) == loose_name(levels[first])
        if first < i and surely_one and is_bare and is_text(column):
            rows = column.index[column.isin([counts.index[i]])]
            raise InputError(
                f"Column '{column.name}' has both {levels[first]!r} and {level!r}, which differ "
                f"only in case, spacing or punctuation ({level!r} is in {name_rows(rows)}). Use one "
                f"spelling, or write C({column.name}) if they are different levels."
            )
        like = [first] if first < i and (is_bare or first in common) else []
        for j in (like or [j for j in common[:20] if _is_slip(level, levels[j])])[:1]:
            warnings.append(
                f"Column '{column.name}' has {level!r} in {counted(int(sizes[i]), 'row')} and "
                f"{levels[j]!r} in {sizes[j]:,}, and they were fitted as two levels. If they are "
                "one, correct the spelling."
            )
    return warnings


def coding_warnings(
    rows: pd.DataFrame,
    formulas: Formulas,
    time: str,
    labels: dict[str, dict[float, str]],
    stacked: list[str],
) -> list[str]:
    """``labels`` has the value labels of those columns that came with any."""
    factors = [pair for terms in formulas.terms for pair in terms.factors.items()]
    bare = {source for source, factor in factors if factor.columns == (source,)}
    levelled = {factor.columns[0] for _, factor in factors if factor.function in FACTORS}
    levelled |= {r.name for r in formulas.responses if r.spec.family == "categorical"}
    computed = {name for _, factor in factors for name in factor.arithmetic}
    scales = {r.name for r in formulas.responses if r.spec.family == "ordinal"}
    warnings = []
    for name, column in rows.items():
        if name in labels and column.dtype.kind in "iuf":
            is_response = name in formulas.response_names and name not in levelled
            as_number = name in bare or name in computed or is_response
            has_slope = name in bare and name != time
            warnings += _label_warnings(column, labels[name], as_number, has_slope, name in stacked)
        elif name in scales and isinstance(column.dtype, pd.CategoricalDtype):
            warnings += _scale_warnings(column)
        elif column.dtype.kind == "O" and name != time and name in bare | levelled:
            warnings += _level_warnings(column, name in bare)
    return warnings
