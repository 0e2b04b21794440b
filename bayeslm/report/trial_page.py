"""The page about a trial, in the order that a reviewer reads it."""

import pandas as pd
from matplotlib.figure import Figure

from bayeslm.analysis.trial.assumptions import LABELS
from bayeslm.analysis.trial.whole_trial import TrialAnalysis
from bayeslm.errors import counted
from bayeslm.report import analysis_plots, style
from bayeslm.report.sections import Section, html_page
from bayeslm.results.presentation.summary import Table
from bayeslm.results.provenance import installed_versions

_MEANINGS = {
    "complete cases": "those who were measured stand for those who were not",
    "MMRM": "dropouts would have gone on like others in their arm with the same history",
    "ignorable": "dropouts would have gone on like others in their arm with the same history",
    "M2": "those who leave at different times differ in a lasting class, which they keep",
    "M1": "the hidden states, and the moves between them, change steadily with the time of leaving",
    "appendix": "each time of leaving has its own states and moves",
    "joint": "the chance of leaving depends on the state at the visit that is missed",
    "jump to reference": "on leaving, the treatment's benefit is lost at once",
    "copy reference": "dropouts go on as if they had always been in the reference arm",
    "copy increments": "dropouts keep the benefit that they had, and gain no more",
    "by reason": "each reason for leaving has the rule that was given for it",
}


def _dropout_plot(table: pd.DataFrame) -> Figure:
    arm, time = table.columns[:2]
    figure, (axes,) = style.panels(height=3.0)
    percent = table.assign(percent=100 * table["share_dropped_out"])
    style.legend(figure, *style.curves(axes, percent, time, arm, "percent"), arm)
    style.label(axes, time, "dropped out, %")
    return figure


def _means_plot(table: pd.DataFrame) -> Figure:
    arm, time = table.columns[:2]
    groups = list(table.groupby(arm, sort=False, observed=True))
    figure, grid = style.panels(len(groups), width=4.4, height=3.2, sharey=True)
    for axes, (level, rows) in zip(grid, groups, strict=True):
        x = style.positions(axes, rows[time])
        handles = [style.curve(axes, x, rows[name], k) for k, name in enumerate(table.columns[2:])]
        style.label(axes, time, table.attrs["outcome"], f"{arm} = {level}")
    style.legend(figure, handles, table.columns[2:])
    return figure


def _plain_headers(table: pd.DataFrame) -> pd.DataFrame:
    """The first two columns are the user's."""
    return table.rename(columns={name: name.replace("_", " ") for name in table.columns[2:]})


def _headline(analysis: TrialAnalysis) -> list[str]:
    lines = []
    for arm, rows in analysis.table.dropna(subset="estimate").groupby("arm", sort=False):
        excludes = (rows["lower"] > analysis.null) | (rows["upper"] < analysis.null)
        share = {0: "none", len(rows): "all"}.get(excludes.sum(), excludes.sum())
        lines.append(
            f"For {analysis.by} = {arm}, the estimate runs from {rows['estimate'].min():.3g} to "
            f"{rows['estimate'].max():.3g} over {counted(len(rows), 'assumption')} about dropout. "
            f"Its interval excludes {analysis.null:g} under {share} of them."
        )
    return lines


def _tipping_section(analysis: TrialAnalysis) -> list[Section]:
    section = Section("Tipping point")
    for tipping in analysis.tipping:
        section.lines.append(
            f"A shift, delta, is added to the {tipping.scale} of {tipping.shifted} in the row "
            f"'{LABELS['ignorable']}'. {tipping.verdict}"
        )
        section.plot(
            analysis_plots.tipping_grid(tipping),
            f"Both arms are shifted here, in the {tipping.scale}. The framed cell has no shift.",
        )
    return [section] * bool(analysis.tipping)


def render_trial(analysis: TrialAnalysis) -> str:
    dropout, means, count = analysis.dropout, analysis.means, len(analysis.warnings)
    rows = analysis.table.drop_duplicates("model")
    meanings = pd.DataFrame(
        {"assumption": rows["label"], "what it takes to be true": rows["model"].map(_MEANINGS)}
    )
    versions = ", ".join(f"{name} {number}" for name, number in installed_versions().items())
    by_states = analysis.shown_by_states
    sections = [
        Section("Estimand", analysis.estimand),
        Section("Dropout by arm", tables=[Table("Subjects", _plain_headers(dropout), 3)]).plot(
            _dropout_plot(dropout), "A skipped visit is followed by another, and is not dropout."
        ),
        Section(
            "Observed and fitted means",
            tables=[Table("Means, not adjusted", means, analysis.digits)],
        ).plot(
            _means_plot(means),
            "Observed: those who were seen. Completed: everybody, with a missing response at its "
            "expectation under missing at random. Fitted: the model alone, which should follow the "
            "completed means.",
        ),
        Section(
            "The effect under each assumption",
            [
                f"Intervals are {100 * analysis.level:.4g}%. MC error is that of the estimate, from imputing."
            ],
            [analysis.shown],
        ),
        Section("Forest plot", tables=[Table("The assumptions", meanings)]).plot(
            analysis_plots.forest(analysis), "The dashed line is no effect."
        ),
        *_tipping_section(analysis),
        *[Section("Number of states", [f"The table above uses {analysis.states}."], by_states)]
        * bool(by_states),
        Section("Warnings", ["None."] * (not count), warnings=analysis.warnings),
        Section("Method", [*analysis.notes, f"Estimated with {versions}."]),
    ]
    caution = [f"Read the {counted(count, 'warning')} before reporting this."] * bool(count)
    return html_page(analysis.effect, [*_headline(analysis), *caution], sections)
