"""A formula gives the columns that R's model.matrix gives, or is refused."""

import numpy as np
import pytest

import bayeslm as blm
from bayeslm.data.formulas.design import Encoder
from bayeslm.data.formulas.terms import parse_terms
from tests.files import CLEAN, built

DATA = CLEAN.assign(p=CLEAN.id % 3 == 0, q=CLEAN.x > 0, g=np.array(list("abc"))[CLEAN.id // 2 % 3])
X, T, P, Q = (DATA[name].to_numpy(float) for name in ("x", "t", "p", "q"))
A, B, C = ((DATA.g == level).to_numpy(float) for level in "abc")
ONE = np.ones(len(DATA))


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("x %in% g", [ONE, X * A, X * B, X * C]),
        ("g + x %in% g", [ONE, B, C, X * A, X * B, X * C]),
        ("t * x %in% g", [ONE, T, X * A, X * B, X * C, T * X * A, T * X * B, T * X * C]),
        ("g / x", [ONE, B, C, X * A, X * B, X * C]),
        ("p:x", [ONE, (1 - P) * X, P * X]),
        ("p + p:x", [ONE, P, (1 - P) * X, P * X]),
        ("x + p:x", [ONE, X, P * X]),
        ("I(x > 0):t", [ONE, (1 - Q) * T, Q * T]),
        ("0 + p + q", [1 - P, P, Q]),
        ("0 + g + p", [A, B, C, P]),
        ("I(p + q):x", [ONE, (P + Q) * X]),
    ],
)
def test_the_columns_are_those_of_r(terms, columns):
    encoder, matrix, _ = Encoder.learn(parse_terms(terms, "formula"), DATA)
    assert sorted(map(tuple, matrix.T)) == sorted(map(tuple, columns))
    np.testing.assert_array_equal(encoder.apply(DATA[DATA.p])[0], matrix[DATA.p])


@pytest.mark.parametrize(
    "terms",
    ["x %in% (g + t)", "x %*% t", "x + (t - 1)", "x:(0 + g)", "x:(1 + g)", "2:x", "x - -t"]
    + ["x - offset(t)"],
)
def test_what_r_would_read_otherwise_is_refused(terms):
    with pytest.raises(blm.InputError, match="does in R|after %in%"):
        built(DATA, f"y ~ {terms}")


def test_names_and_earlier_editions_are_kept():
    def names(terms, edition=3):
        return Encoder.learn(parse_terms(terms, "formula", edition), DATA)[0].names

    assert names("p * x + log(t - 0 + 1)") == ["Intercept", "p", "x", "log(t - 0 + 1)", "p:x"]
    assert names("p:x") == ["Intercept", "p[False]:x", "p[True]:x"]
    assert names("p:x", edition=2) == ["Intercept", "p:x"]
    assert "g[T.b]" in names("x %in% g", edition=2)


def test_a_logical_factor_can_be_set_and_predicted():
    fit = built(DATA, "y ~ p:x", states=1).fit()
    means = blm.marginal_means(fit, at={"p": True, "x": 2.0})
    expected = fit.state_coef.iloc[0, 0] + 2 * fit.coef["p[True]:x"]
    np.testing.assert_allclose(means.estimate, expected)


@pytest.mark.parametrize("formula", ["Patient`s score ~ x", "`Patient`s score` ~ x"])
def test_a_backtick_in_a_name_asks_for_another_name(formula):
    with pytest.raises(blm.InputError, match="Rename the column"):
        built(DATA.rename(columns={"y": "Patient`s score"}), formula)
