"""Terms mean what they mean in R, and are counted exactly."""

import numpy as np
import pytest

import bayeslm as blm
from bayeslm.limits import LIMITS
from tests.files import CLEAN, built, doubts

DATA = CLEAN.assign(p=CLEAN.id % 3 == 0, q=CLEAN.x > 0, k=CLEAN.id % 4, h=CLEAN.id % 5)
P, Q, T, ARM = (DATA[name].to_numpy(int) for name in ("p", "q", "t", "arm"))


def least_squares(*columns):
    return np.linalg.lstsq(np.column_stack(columns), DATA.y, rcond=None)[0]


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("I(p + q)", P + Q),
        ("I(p - q)", P - Q),
        ("I(-p)", -P),
        ("{(t > 2) + (t > 3)}", np.maximum(T - 2, 0)),
        ("exp(p + q)", np.exp(P + Q)),
        ("log1p(p)", np.log1p(P)),
        ("I(arm == 1 & p)", ARM * P),
        ("I(p | t > 2 & arm == 1)", np.maximum(P, (T > 2) * ARM)),
        ("I(t * (p & t >= 2))", T * P * (T >= 2)),
        ("I(k & q)", (DATA.k > 0) * Q),
        ("I(~arm)", 1 - ARM),
    ],
)
def test_yes_and_no_inside_a_term(term, column):
    fit = built(DATA, f"y ~ {term}", states=1).fit()
    assert fit.coef.iloc[0] == pytest.approx(least_squares(column, 1 + 0 * T)[0], abs=1e-6)


def test_terms_keep_their_names_and_words_count_as_yes_and_no():
    words = DATA.assign(p=np.where(P, "TRUE", "FALSE"))
    fits = [built(f, "y ~ C(p + q):x + I(t > 1 & q)", states=1).fit() for f in (DATA, words)]
    assert list(fits[0].coef.index) == ["I((t > 1) & q)", *(f"C(p + q)[{n}]:x" for n in range(3))]
    np.testing.assert_allclose(fits[0].coef, fits[1].coef)
    with pytest.raises(blm.InputError, match="should hold numbers"):
        built(words, "y ~ I((p == 'TRUE') + p * x)")


def test_names_that_differ_in_punctuation_have_their_own_scales():
    a, b = 500 + 150 * DATA.x, 30.0 + DATA.t
    frame = DATA.assign(**{"CD4#": a, "CD4%": b, "CD4_": DATA.k})
    fit = built(frame, "y ~ scale(`CD4#`) + scale(`CD4%`) + CD4_", states=1).fit()
    right = least_squares(a / a.std(), b / b.std(), DATA.k, 1 + 0 * T)[:3]
    np.testing.assert_allclose(fit.coef, right, atol=1e-6)


def test_a_transform_that_comes_twice_keeps_its_centre_for_new_subjects():
    fit = built(DATA, "y ~ I(center(k) * center(k))", states=1).fit()
    np.testing.assert_allclose(
        blm.predict(fit, DATA[DATA.id < 2]).estimate, blm.predict(fit).estimate[:8]
    )


@pytest.mark.parametrize("formula", ["y ~ 0 + t", "y ~ t - 1"])
def test_no_intercept(formula):
    fit = built(DATA, formula, states=1).fit()
    assert fit.n_params == 2 and fit.coef["t"] == pytest.approx(least_squares(T)[0], abs=1e-6)
    assert "each state keeps its own" in doubts(DATA, formula)[0]
    cured = built(DATA, formula, varying="0 + x")
    assert cured.structure.warnings == [] and "Intercept[1]" not in cured.parameter_names


def test_no_intercept_gives_each_level_its_mean():
    fit = built(DATA, "y ~ 0 + C(k)", states=1).fit()
    np.testing.assert_allclose(fit.coef, DATA.groupby("k").y.mean(), atol=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        "C(k) * C(h)",
        "C(k):C(h) + x",
        "C(k) * x * C(t)",
        "C(k):bs(x, knots=[-0.5, 0, 0.5])",
        "cr(x, knots=[-0.5, 0.5]) + cc(h, knots=[2]) + poly(t, 2)",
        "bs(x) + bs(h, df=5, degree=2)",
    ],
)
def test_the_limit_counts_a_formula_s_columns_exactly(terms, monkeypatch):
    width = len(built(DATA, f"y ~ {terms}", states=1).structure.designs[0].encoder.names)
    monkeypatch.setitem(LIMITS, "parameters", width - 1)
    with pytest.raises(blm.InputError, match=f"The formula .* has {width} parameters"):
        built(DATA, f"y ~ {terms}", states=1)


def test_knots_count_towards_the_size_of_a_spline():
    knots = np.linspace(-1, 1, 98).round(3).tolist()
    with pytest.raises(blm.InputError, match="has 101 columns; the limit is 100"):
        built(DATA, f"y ~ bs(x, knots={knots})", states=1)


def test_a_rewritten_term_still_knows_its_columns():
    encoder = built(DATA, "y ~ C(arm):exp(x)", states=1).structure.designs[0].encoder
    assert encoder.variables == [frozenset(), {"arm", "x"}, {"arm", "x"}]
