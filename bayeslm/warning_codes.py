"""Each kind of warning: its code, what it means, and its cure."""

WARNING_CODES: dict[str, str] = {
    "other": "A warning that was saved by a release that had no codes. Its own words give the cure.",
    "unidentified_terms": "Some terms are constant or collinear, and were left out. Remove them from the formula.",
    "seen_once": "Nobody has two visits, so there are no moves to estimate. Pass transition=None.",
    "saved_as_text": "Values of an unusual type were saved as text. Make them numbers, text or dates.",
    "priors_ignored": "The model has priors of yours, which this method does not use. Use method='map' or sample().",
}
