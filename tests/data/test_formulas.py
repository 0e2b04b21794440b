import numpy as np
import pytest

import bayeslm as blm
from tests.panels import model


@pytest.mark.parametrize(
    "term",
    [
        "__import__('os').mkdir('{made}')",
        "I(open('{made}', 'w'))",
        "{{open('{made}', 'w')}}",
        "np.save('{made}', x)",
        "I(x.to_csv('{made}'))",
        "C(x, open('{made}', 'w'))",
        "C(x, contr.treatment(open('{made}', 'w')))",
        "center(x, _state=open('{made}', 'w'))",
        "I([open('{made}', 'w') for _ in x])",
        "I((lambda: x)())",
        "I(x.__class__)",
        "I(x[0])",
        "I(f'{{x}}')",
        "Q('x')",
        "I(x + 9 ** 9 ** 9)",
        "I(x + 'a' * 9)",
        "poly(x, 100000)",
        "log(x, arm)",
    ],
)
@pytest.mark.parametrize("role", ["formula", "transition"])
def test_a_formula_cannot_run_python(trial, tmp_path, term, role):
    text = term.format(made=tmp_path / "made")
    with pytest.raises(blm.InputError, match="cannot use|cannot be read"):
        model(
            f"y ~ {text}" if role == "formula" else "y ~ 1",
            trial,
            family="gaussian",
            transition=text if role == "transition" else "1",
        )
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("center(x) + scale(t)", 2),
        ("np.exp(x) + log(t) + sqrt(abs(x)) + I(x ** 2) + {x * arm}", 5),
        ("I(x > 0) + minimum(t, 3)", 2),
        ("C(t, contr.treatment(3)):x", 5),
        ("factor(t) + C(x > 0)", 5),
        ("poly(x, 3)", 3),
        ("bs(x, df=4)", 4),
        ("(x + arm + t) ** 2", 6),
    ],
)
def test_the_listed_transforms(trial, term, columns):
    built = model(f"y ~ {term}", trial, 1, family="gaussian")
    fit, some = built.fit(), trial[trial.groupby("id").t.transform("max") == 5][:10]
    assert len(fit.coef) == columns
    assert np.isfinite(blm.predict(fit, some).estimate).all()


@pytest.mark.parametrize(
    "formula",
    ["blood pressure ~ âge + log(dose level)", "`blood pressure` ~ âge + log(`dose level`)"],
)
def test_names_with_spaces_and_accents(trial, formula):
    named = trial.rename(columns={"y": "Blood Pressure", "x": "a\u0302ge"}).assign(
        **{"dose level": np.exp(trial.arm)}
    )
    np.testing.assert_allclose(
        model(formula, named, 1, family="gaussian").fit().coef,
        model("y ~ x + arm", trial, 1, family="gaussian").fit().coef,
    )


def test_small_integers_do_not_overflow(trial):
    small = trial.assign(age=(trial.id % 90).astype("int8"))
    fits = [
        model("y ~ I(age ** 2)", frame, 1, family="gaussian").fit()
        for frame in (small, small.astype({"age": float}))
    ]
    assert fits[0].loglik == fits[1].loglik


def test_a_design_built_in_blocks_is_the_same(trial, monkeypatch):
    frame = trial.assign(site=np.where(trial.id < 150, "north", "south"))
    whole = model("y ~ site * exp(x) + offset(t)", frame, 1, family="gaussian").fit()
    monkeypatch.setattr("bayeslm.data.formulas.design._BLOCK_ROWS", 100)
    blocks = model("y ~ site * exp(x) + offset(t)", frame, 1, family="gaussian").fit()
    np.testing.assert_allclose(blocks.theta, whole.theta, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x + Y", {}, "as a covariate"),
        ("Y ~ log(y)", {}, "as a covariate"),
        ("y ~ x", {"transition": "Y"}, "as a covariate"),
        (["y ~ x", "Y ~ 1"], {}, "Two parts"),
        ("T ~ x", {}, "subject or time"),
        ("y ~ .", {}, "in place of the dot"),
        ("y ~ C(class)", {}, "name 'class' cannot stand inside"),
        ("y ~ center(`lambda`)", {}, "name 'lambda' cannot stand inside"),
        ("y ~ log(`m²`)", {}, "name 'm²' cannot stand inside"),
    ],
)
def test_refusals_name_the_cause(trial, formula, options, cause):
    with pytest.raises(blm.InputError, match=cause):
        model(formula, trial, family="gaussian", **options)


@pytest.mark.parametrize(("response", "covariate"), [("y", "Y"), ("s", "x")])
def test_other_columns_may_differ_only_in_case(trial, response, covariate):
    renamed = trial.rename(columns={"y": response, "x": covariate})
    built = model(f"{response} ~ {covariate}", renamed, family="gaussian")
    assert built.n_params == model("y ~ x", trial, family="gaussian").n_params


@pytest.fixture
def wide(trial):
    spread = trial.pivot(index="id", columns="t", values=["y", "x"])
    names = {"y": "pain score {}", "x": "dose level_week{}"}
    return spread.set_axis([names[name].format(t) for name, t in spread], axis=1).reset_index()


def test_wide_names_with_spaces(trial, wide):
    np.testing.assert_allclose(
        model("pain score ~ dose level", wide, 1, family="gaussian").fit().coef,
        model("y ~ x", trial, 1, family="gaussian").fit().coef,
    )


@pytest.mark.parametrize(
    ("formula", "time", "cause"),
    [
        ("painscore ~ 1", "t", "Did you mean 'pain score'"),
        ("pain score 1 ~ 1", "t", "without its number: 'pain score'"),
        ("pain score ~ 1", "year", "'year' is a column already"),
    ],
)
def test_wide_data_that_cannot_be_stacked(wide, formula, time, cause):
    with pytest.raises(blm.InputError, match=cause):
        model(formula, wide.assign(year=2020), time=time, family="gaussian")
