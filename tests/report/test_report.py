import os
import re
import shutil
import subprocess

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

import bayeslm as blm
from bayeslm.data.writing import csv_text
from bayeslm.report.page import render
from tests.panels import model

LEVELS = [
    "#reference",
    "<script>document.title='ran'</script>",
    r"$\frac$ [bold]x[/red]",
    "=1+1",
    "_\x1b[31m",
]


@pytest.fixture(scope="module")
def marked_up(trial):
    frame = trial.assign(g=[LEVELS[i % 5] for i in trial.id], id="=" + trial.id.astype(str)).rename(
        columns={"t": "<b>$t$^$"}
    )
    return model("y ~ g", frame, family="gaussian", time="<b>$t$^$").fit(seed=1, starts=4)


def test_text_stays_text_in_the_terminal_jupyter_and_csv(marked_up):
    text, page = str(marked_up.summary()), marked_up.summary()._repr_html_()
    assert r"$\frac$ [bold]x[/red]" in text and "\x1b" not in text
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert csv_text(marked_up.decode()).splitlines()[1].startswith("'=0,1,")
    assert (
        csv_text(blm.marginal_means(marked_up).assign(note="-1.5"))
        .splitlines()[1]
        .endswith(",-1.5")
    )


def test_text_stays_text_in_plots(marked_up):
    figure = blm.plots.trajectories(blm.marginal_means(marked_up, "g"))
    figure.canvas.draw()
    labels = [label.get_text().strip() for label in figure.legends[0].get_texts()]
    assert len(labels) == 5 and r"\$\frac\$ [bold]x[/red]" in labels
    plt.close(figure)


@pytest.mark.parametrize(
    "name", ["coefficients", "dropout", "occupancy", "paths", "state_profiles", "transitions"]
)
def test_plots_are_labelled_figures(trial_fit, name):
    figure = getattr(blm.plots, name)(trial_fit)
    assert isinstance(figure, Figure) and all(axes.get_xlabel() for axes in figure.axes)
    plt.close(figure)


@pytest.mark.parametrize(
    "options",
    [
        {"states": 1},
        {"transition": None, "occasions": "sequence"},
        {"hazard": "1", "classes": 2, "order": 2},
    ],
    ids=str,
)
def test_other_models_have_reports(trial, options):
    built = model(
        ["y ~ arm", "g ~ 1"],
        trial.assign(g=trial.y.round().clip(-1, 1)),
        family=["gaussian", "categorical"],
        **options,
    )
    page = render(built.fit("map", seed=1, starts=2))
    assert "Versions and seed" in page and ("Decoded paths" in page) == ("states" not in options)


def test_the_report_of_a_posterior(trial_posterior, cli, tmp_path):
    trial_posterior.save(tmp_path / "post.nc")
    assert cli("report", tmp_path / "post.nc")[0] == 0
    page = (tmp_path / "post.html").read_text(encoding="utf-8")
    assert page == render(trial_posterior)
    assert "r_hat" in page and "Priors" in page and "seed 1" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)


def test_the_page_in_chromium(marked_up, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("needs chromium on the PATH")
    blm.write_report(marked_up, tmp_path / "report.html")
    # The probe frames the page, so that it can ask what the browser made of it.
    probe = """<iframe src="report.html" onload="const d = this.contentDocument;
        document.body.textContent = JSON.stringify(
        [d.title, d.scripts.length, [...d.images].filter(i => i.naturalWidth > 300).length,
        d.body.innerText.includes('script>document.title')])"></iframe>"""
    (tmp_path / "probe.html").write_text(probe)
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [
        browser,
        *flags.split(),
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "probe.html").as_uri(),
    ]
    assert (
        '["Latent Markov model with 2 states",0,8,true]'
        in subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    )
