"""One self-contained HTML page about a result."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeslm.analysis.checks.predictive import predictive_check
from bayeslm.analysis.checks.prevalence import prevalence
from bayeslm.analysis.checks.residuals import pseudo_residuals
from bayeslm.analysis.effects.marginal import cumulative_incidence
from bayeslm.analysis.trial.trial_analysis import TrialAnalysis
from bayeslm.assembly.by_dropout import dropout_groups
from bayeslm.data.writing import check_writable, write_atomically
from bayeslm.errors import InputError, check_kind, warnings_held
from bayeslm.help_text import documented
from bayeslm.report import analysis_plots, model_plots, prevalence_plot
from bayeslm.report.sections import Section, html_page
from bayeslm.report.trial_page import render_trial
from bayeslm.report.trial_workbook import trial_workbook
from bayeslm.results.base import Result
from bayeslm.results.posterior import Posterior
from bayeslm.results.presentation.describe import model_in_words, model_lines, model_title
from bayeslm.results.presentation.summary import Table

_CELLS_TO_REPLICATE = 20_000_000  # Sampled paths and replicates are fewer for very large panels.


def _uses_s(result: Result) -> bool:
    return "S" in result.structure.formulas.covariates


def _in_own_words(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    """A table by dropout time, which calls it S only if the model does."""
    return table if _uses_s(result) else table.rename(columns={"S": "last visit"})


def _data_section(result: Result) -> Section:
    """Who left when, and the observed means by dropout time."""
    panel = result.structure.panel
    groups, labels = dropout_groups(panel)
    gaps = np.bincount(panel.cells.subject, panel.observed) < panel.lengths
    counts = np.bincount(groups, panel.weights)
    with_gaps = np.bincount(groups, np.where(gaps, panel.weights, 0))
    if (panel.weights % 1 == 0).all():
        counts = counts.astype(int)
        with_gaps = with_gaps.astype(int)
    table = pd.DataFrame(
        {
            "S": labels,
            "subjects": counts,
            "share": counts / counts.sum(),
            "with gaps": with_gaps,
        }
    )
    title = "Subjects by dropout time S" if _uses_s(result) else "Subjects by last visit"
    if len(labels) < len(np.unique(panel.dropout_time)):
        title += ", in fifths that are named by their medians"
    section = Section("Data and dropout", tables=[Table(title, _in_own_words(result, table), 3)])
    return section.plot(
        model_plots.dropout(result),
        "Lines at different levels suggest that dropout is related to the response.",
    )


def _prevalence_sections(result: Result) -> list[Section]:
    """The usual check of a multi-state model: one in continuous time, or with observed states."""
    spec = result.structure.spec
    if not (spec.continuous or spec.observes_states):
        return []
    section = Section("Prevalence")
    try:
        with warnings_held():
            table = prevalence(result)
    except InputError as error:
        return [replace(section, lines=[f"There is no prevalence. {error}"])]
    caption = (
        "Points outside the 95% bands suggest a misfit. A subject is observed in the state of their "
        "latest visit, so with long gaps the points lag behind even a right model."
    )
    return [section.plot(prevalence_plot.prevalence(table), caption)]


def _state_sections(result: Result, draws: int) -> list[Section]:
    """The states' profiles, moves, occupancy and paths. A model with one state has none."""
    if result.structure.spec.states == 1:
        return []
    last_states = _in_own_words(result, result.state_at_attrition(draws))
    at_exit = Table("State at the last visit", last_states, 3)
    given = "" if isinstance(result, Posterior) else ", at the estimate"
    moves = "Transitions by dropout time" if _uses_s(result) else "Transitions"
    occupancy = Section("Occupancy", tables=[at_exit])
    if not result.structure.panel.continuous:  # There the prevalence shows it, by the real time.
        occupancy.plot(
            model_plots.occupancy(result, draws),
            f"From {draws} sampled paths for each subject{given}.",
        )
    return [
        Section("State profiles", tables=result.response_tables()).plot(
            model_plots.state_profiles(result),
            "The expected response in each state, with 95% intervals.",
        ),
        Section(moves, tables=result.chain_tables()).plot(
            model_plots.transitions(result),
            "Bands are 95% intervals. A probability on the boundary has none.",
        ),
        occupancy,
        *_prevalence_sections(result),
        Section("Decoded paths").plot(
            model_plots.paths(result),
            f"H is {result.H:.2f}, on a scale from 0, where the paths are guesses, to 1, where "
            "they are certain.",
        ),
    ]


def _exit_sections(result: Result) -> list[Section]:
    """The cumulative incidence of each reason for leaving, if the model has reasons."""
    if not (result.structure.spec.hazard and result.structure.spec.exit_reason):
        return []
    section = Section("Reasons for leaving")
    try:
        with warnings_held():
            table = cumulative_incidence(result)
    except InputError as error:
        return [replace(section, lines=[f"There is no cumulative incidence. {error}"])]
    section.tables.append(Table("Cumulative incidence", table, 3))
    return [
        section.plot(
            analysis_plots.incidence(table), "The reasons compete. Bands are 95% intervals."
        )
    ]


def _diagnostics(result: Result, draws: int) -> Section:
    """How the estimation went, the pseudo-residuals and the predictive check."""
    section = Section("Diagnostics", result.fit_lines(), result.search_tables())
    if isinstance(result, Posterior):
        worst = (
            result.diagnostics.nsmallest(8, "ess_bulk")
            .round({"ess_bulk": 0, "ess_tail": 0})
            .astype({"ess_bulk": int})
            .reset_index()
        )
        section.tables.append(
            Table("The smallest effective sample sizes", worst.drop(columns="ess_tail"), 3)
        )
    section.plot(
        analysis_plots.qq(pseudo_residuals(result)),
        "If the model is right, the points stay in or near the band.",
    )
    try:
        section.plot(
            analysis_plots.checks(predictive_check(result, draws)),
            f"Observed statistics against 95% intervals from {draws} replicated data sets.",
        )
    except InputError as error:
        section.lines.append(f"There is no predictive check. {error}")
    return section


def _model_section(result: Result) -> Section:
    provenance = result.provenance
    model = Section("The model", model_in_words(result.structure))
    if provenance.priors:
        model.tables.append(
            Table(
                "Priors, with intercepts at mean covariates",
                pd.DataFrame(provenance.priors, columns=["block", "term", "prior"]),
            )
        )
    return model


def _estimates_section(result: Result) -> Section:
    estimates = Section("Estimates", tables=result.estimate_tables())
    if len(result.coef):
        estimates.plot(
            model_plots.coefficients(result),
            "Effects on the linear predictor within a state, for each unit of the covariate.",
        )
    return estimates


def _provenance_section(result: Result) -> Section:
    provenance = result.provenance
    settings = ", ".join(
        f"{name} {value}" for name, value in provenance.settings.items() if value != []
    )
    versions = ", ".join(f"{name} {number}" for name, number in provenance.versions.items())
    return Section(
        "Versions and seed",
        [
            f"Method {provenance.method}, seed {provenance.seed}, {settings}.",
            f"Estimated with {versions}.",
        ],
    )


def render(result: Result) -> str:
    """The page about a fit or a posterior, with its warnings first."""
    structure = result.structure
    draws = int(np.clip(_CELLS_TO_REPLICATE // structure.problem.n_cells, 20, 200))
    sections = [
        Section("Warnings", [] if result.warnings else ["None."], warnings=result.warnings),
        _data_section(result),
        _model_section(result),
        _estimates_section(result),
        *_state_sections(result, draws),
        *_exit_sections(result),
        _diagnostics(result, draws),
        _provenance_section(result),
    ]
    return html_page(model_title(structure), model_lines(structure), sections)


@documented()
def write_report(result: Result | TrialAnalysis, path: str | os.PathLike[str]) -> None:
    """Write one HTML page about a result or a trial. It needs no other file and no network.

    Parameters
    ----------
    result : Fit, Posterior or TrialAnalysis
        What ``fit``, ``sample``, ``analyse_trial`` or ``load`` returned.
    path : str or Path
        The file. If it ends in ``.xlsx``, a trial's tables are written as a workbook instead.

    Examples
    --------
    {example analysis}
    >>> blm.write_report(analysis, "tables.xlsx")
    """
    expected = "what fit(), sample(), load() or analyse_trial() returns"
    check_kind("result", result, Result | TrialAnalysis, expected)
    check_writable(path)
    is_workbook = os.fspath(path).lower().endswith(".xlsx")
    if isinstance(result, TrialAnalysis):
        content = trial_workbook(result) if is_workbook else render_trial(result).encode()
    elif is_workbook:
        raise InputError("Only a trial's analysis is written as a workbook. Name an .html file.")
    else:
        content = render(result).encode()
    write_atomically(path, content)
