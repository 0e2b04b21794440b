"""A user's program that calls everything in the API and the command line, and the names it relies on.

To record a release, run this under it: python -m tests.released.program tests/released/COMMIT.json
"""

import contextlib
import inspect
import io
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import bayeslm as blm
from bayeslm.cli import COMMANDS, main
from tests.follow_up import cohorts
from tests.panels import gaussian_trial

RUN = {"seed": 1, "workers": 1, "progress": False}
FLAGS = "--formula y~arm --subject id --time t --family gaussian --starts 2 --seed 1 --workers 1"
BOTH = """coef se state_coef theta initial_probs transition_probs loglik criteria H n_params
n_subjects n_obs converged warnings method seed"""


class Record:
    """What each call returned, and the arguments that it accepts."""

    def __init__(self):
        self.outputs, self.arguments = {}, {}

    def call(self, label, function, /, *args, **kwargs):
        self.arguments[label] = [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in inspect.signature(function).parameters.values()
        ]
        self.outputs[label] = function(*args, **kwargs)
        return self.outputs[label]

    def read(self, label, owner, attributes):
        self.outputs |= {f"{label}.{name}": getattr(owner, name) for name in attributes.split()}

    def methods(self, label, owner, **calls):
        for name, args in calls.items():
            self.call(f"{label}.{name}", getattr(owner, name), *args)


def use_models(record, data):
    settings = {"subject": "id", "time": "t", "states": 2, "family": "gaussian"}
    model = record.call("LatentMarkov", blm.LatentMarkov, "y ~ arm", data, **settings)
    fit = record.call("model.fit", model.fit, "ml", starts=2, **RUN)
    posterior = record.call("model.sample", model.sample, 40, tune=60, chains=2, starts=2, **RUN)
    record.read("model", model, "n_params parameter_names dropout_time pymc_model")
    record.methods(
        "model",
        model,
        sample_prior=(3, 1),
        simulate=(fit.theta, 1),
        decode=(fit.theta, "viterbi"),
        pack=(fit.optimum(0),),
        log_likelihood_function=("fused",),
    )
    record.methods("priors", model.priors, to_frame=())
    several = record.call("model.replace", model.replace, formula=["y ~ arm", "x ~ 1"], hazard="1")
    record.read("joint", several, "parameter_names pymc_model")
    record.read("classes", model.replace(classes=2, order=2), "parameter_names pymc_model")
    for label, result in (("fit", fit), ("posterior", posterior)):
        record.read(label, result, BOTH)
        record.methods(
            label,
            result,
            summary=(),
            to_dict=(),
            estimates=(0.9,),
            probabilities=("transition", 0.9),
            decode=("filtered", data[data.id < 3]),
            sample_states=(2, 1),
            occupancy=(5,),
            state_at_attrition=(5,),
            simulate=(1,),
        )
    record.read("fit", fit, "optima")
    record.methods("fit", fit, optimum=(0,))
    bootstrap = record.call("fit.bootstrap", fit.bootstrap, 3, **RUN)
    record.read("bootstrap", bootstrap, "se replicates n_failed failures")
    record.methods("bootstrap", bootstrap, estimates=(), summary=())
    record.read("posterior", posterior, "idata diagnostics max_rhat min_ess divergences modes")
    record.methods("posterior", posterior, to_idata=(False,), loo=())
    return model, fit, posterior


def use_analyses(record, model, fit, posterior):
    selection = record.call("select", blm.select, model, [1, 2], ["M2"], starts=2, **RUN)
    record.read("selection", selection, "table fits posteriors warnings")
    record.methods("selection", selection, best=("BIC",), summary=())
    record.call("compare", blm.compare, {"a": posterior}, loo=True)
    checks = record.call("predictive_check", blm.predictive_check, fit, 3)
    residuals = record.call("pseudo_residuals", blm.pseudo_residuals, fit)
    record.call("prior_sensitivity", blm.prior_sensitivity, posterior)
    record.call("predict", blm.predict, fit, times=[5])
    means = record.call("marginal_means", blm.marginal_means, fit, "arm")
    record.call("contrasts", blm.contrasts, posterior, "arm", "difference")
    completed = record.call("impute", blm.impute, fit, 3, delta={1: 0.5}, by="arm", seed=1)
    record.outputs["imputations[0]"] = completed[0]
    record.methods(
        "imputations",
        completed,
        to_frame=(),
        shifted=(1.0, "arm"),
        contrast=("arm",),
        pool=(lambda frame: (frame.y.mean(), frame.y.sem()),),
    )
    record.call("pool", blm.pool, [1.0, 2.0], [1.0, 1.0])
    tipping = record.call("tipping_point", blm.tipping_point, fit, "arm", [-1, 1], m=3, seed=1)
    record.read("tipping", tipping, "table tipping")
    record.methods("tipping", tipping, summary=())
    rows = record.call("sensitivity", blm.sensitivity, model, "arm", starts=2, **RUN)
    record.read("sensitivity", rows, "table results warnings")
    record.methods("sensitivity", rows, summary=())
    record.outputs["sensitivity.results.coef"] = {n: r.coef for n, r in rows.results.items()}
    of_fit = ("dropout", "coefficients", "state_profiles", "transitions", "occupancy", "paths")
    others = {"qq": residuals, "checks": checks, "trajectories": means, "forest": rows}
    for name, content in (dict.fromkeys(of_fit, fit) | others | {"tipping_point": tipping}).items():
        plt.close(record.call(f"plots.{name}", getattr(blm.plots, name), content))


def use_follow_up(record):
    """Continuous time, exits and a random intercept, which came with the second release."""
    settings = {"subject": "id", "time": "t", "states": 2, **cohorts.WITH_EXITS}
    model = blm.LatentMarkov("y ~ arm", cohorts.cohort(60), **settings)
    fit = model.fit("map", starts=2, **RUN)
    record.read("cohort", model, "parameter_names")
    record.read("mixed", model.replace(random="1", nodes=9), "parameter_names")
    record.methods(
        "cohort",
        fit,
        intensities=(),
        mean_stays=(),
        hazard_ratios=(),
        cov_params=(),
        score=(cohorts.cohort(5),),
        to_dict=(),
        simulate=(1,),
    )
    record.call("cohort.predict", blm.predict, fit, times=[3])
    record.call("cohort.marginal_means", blm.marginal_means, fit, "arm", times=[1, 3])
    incidence = record.call("cumulative_incidence", blm.cumulative_incidence, fit, times=[1, 3])
    plt.close(record.call("plots.incidence", blm.plots.incidence, incidence))
    fit.save("cohort.nc")
    for line in ("moves cohort.nc --interval 2", "incidence cohort.nc --by arm --times 1,3"):
        record.outputs[line] = pd.read_csv(io.StringIO(run_command(*line.split())))


def use_trials(record, data, model, fit):
    """The trial analysis and the PyMC model, which came with the second release."""
    roles = {"response": "y", "subject": "id", "time": "t", "by": "arm", "reference": 0}
    small = {"states": 2, "random": False, "m": 3, "starts": 1, "occasions": [1, 2, 3, 4]}
    analysis = record.call("analyse_trial", blm.analyse_trial, data, **roles, **small, **RUN)
    record.read("trial", analysis, "table results notes warnings states by_states dropout means")
    record.methods("trial", analysis, summary=())
    record.read("trial.tipping", analysis.tipping[0], "table tipping grid warnings")
    plt.close(record.call("plots.tipping_grid", blm.plots.tipping_grid, analysis.tipping[0]))
    blm.write_report(analysis, "trial.html")
    line = (
        "trial trial.csv --response y --subject id --time t --by arm --reference 0 --states 2 "
        "--no-random --imputations 3 --starts 1 --seed 1 --workers 1 --json"
    )
    record.outputs[line] = json.loads(run_command(*line.split()))
    record.methods("fit", fit, profile=("arm",))
    record.read("fit", fit, "trace")
    record.methods("model", model, to_pymc=("flat", "fused"))


def use_paper(record):
    for name in ("conditional_scheme", "joint_scheme"):
        record.call(f"paper.{name}", getattr(blm.paper, name), 20, 5, seed=1)
    record.call("paper.simulated_trial", blm.paper.simulated_trial)
    study = blm.paper.simulation_study
    estimates = record.call("paper.study", study, 2, [("joint", 5, 100)], posterior_cells=(), **RUN)
    record.call("paper.summarise_study", blm.paper.summarise_study, estimates)
    with contextlib.suppress(blm.InputError):  # The real data need not be at hand.
        record.call("datasets.load_skin_cancer", blm.datasets.load_skin_cancer, False)
    record.outputs.pop("datasets.load_skin_cancer", None)


def run_command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(list(words)) == 0, words
    return out.getvalue()


def use_files(record, data, fit):
    data.to_csv("trial.csv", index=False)
    record.call("read_data", blm.read_data, "trial.csv", subject="id")
    record.call("fit.save", fit.save, "saved.nc")
    record.call(
        "write_report", blm.write_report, record.call("load", blm.load, "saved.nc"), "a.html"
    )
    for line in (
        f"fit trial.csv {FLAGS} --states 2 --json --bootstrap 2 --out fit.nc",
        f"fit trial.csv {FLAGS} --states 2 --json --method nuts --draws 30 --tune 50 --chains 1",
        f"select trial.csv {FLAGS} --states 1-2 --chain M2 --json",
        f"sensitivity trial.csv {FLAGS} --states 2 --by arm --json",
        "tipping fit.nc --by arm --deltas -1,1 --arm 1 --shift-arm 0 --imputations 3 --json",
        "decode fit.nc --decoder viterbi",
        "decode fit.nc --paths 2 --seed 1",
        "simulate fit.nc --seed 1",
        "check fit.nc --kind predictive",
        "check fit.nc --kind residuals",
        "predict fit.nc --new trial.csv --times 5 --at arm=1",
        "effects fit.nc --by arm --contrast difference --reference 1",
        "impute fit.nc --imputations 2 --by arm --delta 1=0.5",
    ):
        out = run_command(*line.split())
        as_json = "--json" in line
        record.outputs[line] = json.loads(out) if as_json else pd.read_csv(io.StringIO(out))
    run_command("report", "fit.nc", "--out", "b.html")
    for command in COMMANDS:
        flags = re.findall(r"--[a-z][a-z-]*", run_command(command, "--help"))
        record.outputs[f"{command} --help"] = dict.fromkeys(sorted(flags))


def names_in(output):
    """The columns, keys and variables that a program could look up."""
    if isinstance(output, pd.DataFrame):
        return [*map(str, output.columns), *(f"index {n}" for n in output.index.names if n)]
    if isinstance(output, pd.Series):
        return [label for label in output.index if isinstance(label, str)]
    if hasattr(output, "named_vars"):
        dims = output.named_vars_to_dims
        return [f"{name}{list(dims.get(name, ()))}" for name in output.named_vars]
    if hasattr(output, "observed_data"):
        groups = output.children if hasattr(output, "children") else output.groups()
        return [f"{g}.{n}{list(v.dims)}" for g in groups for n, v in output[g].data_vars.items()]
    if isinstance(output, list):
        return [n for item in output[:1] for n in names_in(item)] if output else []
    if isinstance(output, dict):
        return [f"{key}/{n}" for key, item in output.items() for n in ["", *names_in(item)]]
    return []


def run():
    record, data = Record(), gaussian_trial(80, 4).drop(columns="true_state")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        model, fit, posterior = use_models(record, data)
        use_analyses(record, model, fit, posterior)
        use_paper(record)
        use_files(record, data, fit)
        use_follow_up(record)
        use_trials(record, data, model, fit)
    return record


def interface(record):
    names = {label: names_in(output) for label, output in record.outputs.items()}
    names |= {label: list(out) for label, out in record.outputs.items() if "_names" in label}
    return {"arguments": record.arguments, "names": names}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        + "\n}"
        for part, entries in interface(run()).items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(parts) + "\n}\n")
