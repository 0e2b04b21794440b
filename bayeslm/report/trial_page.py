"""The page about a trial, in the order that a reviewer reads it."""

import pandas as pd
from matplotlib.figure import Figure

from bayeslm.analysis.trial.row_names import ROWS
from bayeslm.analysis.trial.trial_analysis import TrialAnalysis
from bayeslm.errors import counted
from bayeslm.report import analysis_plots, style
from bayeslm.report.sections import Section, html_page
from bayeslm.results.presentation.summary import Table


def _dropout_plot(table: pd.DataFrame) -> Figure:
    arm, time = table.columns[:2]
    figure, (axes,) = style.panels(width=7.5, height=3.2)
    percent = table.assign(percent=100 * table["share_dropped_out"])
    style.legend(figure, *style.curves(axes, percent, time, arm, "percent"), arm)
    style.label(axes, time, "dropped out, %")
    return figure


def _visits_plot(analysis: TrialAnalysis) -> Figure:
    """The primary row's adjusted means with their standard errors, beside its effects."""
    rows = analysis.by_visit[analysis.by_visit["model"] == analysis.primary]
    time = rows.columns[2]
    groups = [own for _, own in rows.groupby("arm", sort=False, observed=True)]
    figure, (of_means, of_effects) = style.panels(2, width=5.0, height=3.6)
    x = style.positions(of_means, groups[0][time])
    style.positions(of_effects, groups[0][time])
    n_arms = len(groups) + 1

    def mean_curve(own: pd.DataFrame, column: str, index: int) -> object:
        band = (own[column] - own[f"{column}_se"], own[column] + own[f"{column}_se"])
        return style.curve(of_means, x, own[column], index, n_arms, band)

    handles = [mean_curve(groups[0], "reference_mean", 0)]
    for index, own in enumerate(groups, start=1):
        handles.append(mean_curve(own, "arm_mean", index))
        style.curve(of_effects, x, own["estimate"], index, n_arms, (own["lower"], own["upper"]))
    of_effects.axhline(analysis.null, color=style.GREY, linewidth=1, linestyle="--")
    style.label(of_means, time, "adjusted mean")
    style.label(of_effects, time, "effect")
    names = [analysis.reference, *(own["arm"].iloc[0] for own in groups)]
    style.legend(figure, handles, names, analysis.by)  # type: ignore[arg-type]
    return figure


def _means_plot(table: pd.DataFrame) -> Figure:
    arm, time = table.columns[:2]
    kinds = [name for name in table.columns[2:] if table[name].notna().any()]
    groups = list(table.groupby(arm, sort=False, observed=True))
    figure, grid = style.panels(len(groups), width=4.4, height=3.4, sharey=True)
    for axes, (level, rows) in zip(grid, groups, strict=True):
        x = style.positions(axes, rows[time])
        handles = [style.curve(axes, x, rows[name], index) for index, name in enumerate(kinds)]
        style.label(axes, time, table.attrs["outcome"], f"{arm} = {level}")
    style.legend(figure, handles, kinds)
    return figure


def _plain_headers(table: pd.DataFrame) -> pd.DataFrame:
    """With spaces for underscores, but in the first two columns, whose names are the user's."""
    return table.rename(columns={name: name.replace("_", " ") for name in table.columns[2:]})


def _meanings(analysis: TrialAnalysis) -> Table:
    rows = analysis.table.drop_duplicates("model")
    meanings = [ROWS[name].meaning for name in rows["model"]]
    table = pd.DataFrame({"assumption": rows["label"], "what it takes to be true": meanings})
    return Table("The assumptions", table)


def _add_plots(sections: dict[str, Section], analysis: TrialAnalysis) -> None:
    null = f"The dashed line is at {analysis.null:g}, which p tests."
    sections["disposition"].plot(
        _dropout_plot(analysis.dropout),
        "A skipped visit is followed by another, and is not dropout.",
    )
    sections["visits"].plot(
        _visits_plot(analysis),
        f"Left: the adjusted means, with one standard error. Right: the effect, with its "
        f"{100 * analysis.level:.4g}% interval. {null}",
    )
    sections["rows"].plot(analysis_plots.forest(analysis), null)
    for tipping in analysis.tipping:
        sections["tipping"].plot(
            analysis_plots.tipping_grid(tipping),
            f"Both arms are shifted here, in the {tipping.scale}. The framed cell has no shift.",
        )


def _model_checks(analysis: TrialAnalysis) -> Section:
    means = Table("Means, not adjusted", analysis.means, analysis.digits)
    section = Section("Checks of the imputation model", tables=[means, *analysis.shown_by_states])
    return section.plot(
        _means_plot(analysis.means),
        "Observed: those who have a response. Completed: everybody, with the missing responses "
        "imputed as missing at random. Fitted: the model alone, which should follow the completed "
        "means.",
    )


def render_trial(analysis: TrialAnalysis) -> str:
    """The HTML page."""
    sections = {
        name: Section(part.title, list(part.lines), list(part.tables))
        for name, part in analysis.parts().items()
    }
    n_warnings = len(analysis.warnings)
    if n_warnings:
        reminder = f"Read the {counted(n_warnings, 'warning')} at the end before reporting this."
        sections["primary"].lines.append(reminder)
    sections["disposition"].tables.append(Table("By visit", _plain_headers(analysis.dropout), 3))
    sections["rows"].lines.append("MC error is how much another seed would change the estimate.")
    sections["rows"].tables.append(_meanings(analysis))
    _add_plots(sections, analysis)
    warnings = Section("Warnings", [] if n_warnings else ["None."], warnings=analysis.warnings)
    return html_page(analysis.effect, [], [*sections.values(), _model_checks(analysis), warnings])
