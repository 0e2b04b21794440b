"""Files as analysts keep them, each made from a clean panel whose fit is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

from tests.panels import gaussian_trial, model

CLEAN = gaussian_trial(40, 4).round(3)[["id", "t", "arm", "x", "y"]]
ADAM_FLAGS = ("--where", "PARAMCD=ACTOT", "--where", "ANL01FL=Y")


def built(frame, formula="y ~ x + arm", **options):
    return model(formula, frame, **{"family": "gaussian"} | options)


def loglik(frame, formula="y ~ x + arm", **options):
    """With two states and S in the chain, it depends on the order and the number of occasions."""
    made = built(frame, formula, **options)
    return made.log_likelihood_function()(np.linspace(-1, 1, made.n_params))[0]


def doubts(frame, formula="y ~ x + arm", **options):
    return built(frame, formula, **options).structure.warnings


def widened(names, variables=("y", "x"), frame=CLEAN):
    """``names`` has a pattern for each wave, with {} for the variable."""
    wide = frame.pivot(index=["id", "arm"], columns="t", values=list(variables))
    return wide.set_axis([names[t - 1].format(v) for v, t in wide], axis=1).reset_index()


def write_adam(path, n=60):
    """Write an ADaM-style transport file, and return the rows of it that an analysis should use.

    They are those of ``ADAM_FLAGS``, after baseline. The file also has two other parameters, baseline
    rows with no CHG, unflagged repeats and unscheduled visits, and Latin-1 in a unit and a label.
    """
    trial, rng = gaussian_trial(n, 4), np.random.default_rng(1)
    base = rng.normal(25, 4, n).round()[trial.id]
    visits = pd.DataFrame(
        {
            "USUBJID": trial.id.map("01-701-{:04}".format),
            "TRTP": np.where(trial.arm, "Active", "Placebo"),
            "AVISITN": 4.0 * trial.t,
            "BASE": base,
            "CHG": (trial.y - 0.2 * (base - 25)).round(2),
        }
    )
    first = visits.drop_duplicates("USUBJID")
    rows = pd.concat(
        [
            first.assign(AVISITN=0.0, CHG=np.nan, ABLFL="Y", ANL01FL="Y"),
            visits.assign(ABLFL="", ANL01FL="Y"),
            visits[::15].assign(CHG=9.0, ABLFL="", ANL01FL=""),
            first[:3].assign(AVISITN=99.0, CHG=-9.0, ABLFL="", ANL01FL=""),
        ]
    )
    names = {"ACTOT": "ADAS-Cog total", "CIBIC": "CIBIC score", "FERR": "Ferritin (#g/L)"}
    adam = pd.concat(
        rows.assign(PARAM=name, PARAMCD=code, PARAMN=i + 1.0, CHG=rows.CHG * (1 + i))
        for i, (code, name) in enumerate(names.items())
    ).sort_values(["USUBJID", "PARAMCD", "AVISITN"], kind="stable")
    adam = adam.assign(
        AVAL=adam.BASE + adam.CHG.fillna(0),
        AVISIT=[{0: "Baseline", 99: "Unscheduled"}.get(n, f"Week {n:g}") for n in adam.AVISITN],
        ASEQ=adam.groupby("USUBJID").cumcount().to_numpy() + 1.0,
    )
    pyreadstat.write_xport(
        adam, str(path), file_format_version=5, column_labels={"AVAL": "Value (#g/L)"}
    )
    Path(path).write_bytes(Path(path).read_bytes().replace(b"(#g/L)", b"(\xb5g/L)"))
    return visits
