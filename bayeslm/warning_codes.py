"""Each kind of warning: its code, what it means, and its cure."""

CODES: dict[str, str] = {
    "other": "A warning that was saved by a release that had no codes. Its own words give the cure.",
}
