"""Tables 3 and 4: the skin trial, described."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslm.paper import printed
from bayeslm.paper.comparison import Comparison, side_by_side, verdicts


def table_3(data: pd.DataFrame) -> Comparison:
    """The mean and spread of each variable by year, and the number of subjects."""
    by_year = data.groupby("year")
    rows = []

    def add(variable: str, statistic: str, ours: pd.Series, papers: Sequence[float]) -> None:
        for year, paper in enumerate(papers, start=1):
            rows.append((variable, statistic, f"year {year}", ours[year], paper))

    for name, (means, spreads) in printed.DESCRIPTIVES.items():
        add(name, "mean", by_year[name].mean(), means)
        if name == "cancer":
            add(name, "variance", by_year[name].var(), spreads)
        else:
            add(name, "sd", by_year[name].std(), spreads)
    add("subjects", "count", by_year.size(), printed.SUBJECTS_BY_OCCASION)
    table = pd.DataFrame(rows, columns=["variable", "statistic", "occasion", "ours", "paper"])
    table["verdict"] = verdicts(table["ours"], table["paper"], 3, 0.005)
    reason = (
        'The printed "Std.Dev" of the response is its variance, and is compared as such. '
        "Close is within 0.005."
    )
    shown = side_by_side(table, ["variable", "statistic"], "occasion", 3).replace(
        r"^(\d{2,})\.000$", r"\1", regex=True
    )
    return Comparison("table_3", "Table 3: summary statistics", table, reason, shown)


def table_4(data: pd.DataFrame) -> Comparison:
    """The mean of each variable among dropouts and completers, by their last response."""
    by_subject = data.sort_values("year").groupby("id")
    data = data.assign(
        left=by_subject["year"].transform("max") < 5, last=by_subject["cancer"].transform("last")
    )
    everyone = np.ones(len(data), bool)
    groups = {"dropout": data["left"], "completed": ~data["left"], "all": everyone}
    ends = {
        "cancer at last visit": data["last"] == 1,
        "none at last visit": data["last"] == 0,
        "total": everyone,
    }
    rows = [
        (group, name, end, data.loc[groups[group] & ends[end], name].mean(), paper)
        for group, figures in printed.CROSS_TABLE.items()
        for name, triple in zip(printed.CROSS_TABLE_VARIABLES, figures, strict=True)
        for end, paper in zip(ends, triple, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["group", "variable", "end", "ours", "paper"])
    table["verdict"] = verdicts(table["ours"], table["paper"], 2, 0.015)
    reason = (
        "The means are over visits, not subjects. Close is within 0.015: the paper seems to cut "
        "digits off where we round."
    )
    return Comparison(
        "table_4",
        "Table 4: dropouts and completers",
        table,
        reason,
        side_by_side(table, ["group", "variable"], "end", 2),
    )
