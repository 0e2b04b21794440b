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
    monkeypatch.setattr("bayeslm.data.design._BLOCK_ROWS", 100)
    blocks = model("y ~ site * exp(x) + offset(t)", frame, 1, family="gaussian").fit()
    np.testing.assert_allclose(blocks.theta, whole.theta, atol=1e-7)
