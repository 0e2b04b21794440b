import subprocess
import sys

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import bayeslm as blm
from bayeslm.cli.common.preflight import check_names
from bayeslm.data.preparation import prepare
from bayeslm.data.spec import Specification

FILES = {
    "long": "id,t,y,x,z,age: in years\n1,1,0,2,3,4\n1,2,1,5,1,4\n",
    "titled": "My trial\n\nID; T ;Y;X;Z\n1;1;0;2,5;3\n1;2;1;5;1\n",
    "wide": "id,y1,y2,x1,x2,z\n1,0,1,2,5,3\n",
}
TERMS = ["x", "z", "S", "t", "1", "lost", "log(x)", "log (z)", "poly(x, degree=1)", "`lost`"]
TERMS += ["I(x + z)", "(x + z)", "I(x == 'a + lost + b')", "age: in years"]


def refusal(check, *arguments):
    try:
        check(*arguments)
    except blm.InputError as error:
        return str(error)
    return None


@settings(max_examples=200)
@given(
    layout=st.sampled_from(list(FILES)),
    time=st.sampled_from(["t", "when"]),
    terms=st.lists(st.tuples(st.sampled_from("+++*:-"), st.sampled_from(TERMS)), max_size=3),
)
@example("long", "t", [("+", "lost"), ("-", "lost")])
@example("long", "t", [("+", "age: in years")])
def test_it_refuses_nothing_that_the_full_checks_accept(tmp_path_factory, layout, time, terms):
    path = tmp_path_factory.getbasetemp() / f"{layout}.csv"
    path.write_text(FILES[layout])
    spec = Specification("y ~ x " + " ".join(map(" ".join, terms)), "id", time, 2)
    if refusal(check_names, spec, path, None):
        assert refusal(prepare, spec, blm.read_data(path, subject="id"))


@pytest.mark.parametrize(
    ("formula", "subject", "time"),
    [
        ("y ~ x * zz + C(z)", "id", "t"),
        ("yy ~ x", "id", "t"),
        ("y ~ x", "who", "t"),
        ("y ~ x", "id", "when"),
    ],
)
def test_its_message_is_that_of_the_full_checks(tmp_path, formula, subject, time):
    (path := tmp_path / "long.csv").write_text(FILES["long"])
    spec = Specification(formula, subject, time, 2)
    message = refusal(check_names, spec, path, None)
    assert message.startswith("Unknown column")
    assert message == refusal(prepare, spec, blm.read_data(path, subject=subject))


@pytest.mark.parametrize(
    ("file", "flags", "message"),
    [
        ("long.csv", ["--formula", "y ~ height"], "Unknown column 'height'"),
        ("long.csv", ["--formula", "y ~ x", "--family", "poison"], "Did you mean 'poisson'"),
        ("lung.csv", ["--formula", "y ~ x", "--out", "fit.nc"], "There is no data file"),
    ],
)
def test_a_misspelt_name_loads_no_numerical_library(tmp_path, file, flags, message):
    (tmp_path / "long.csv").write_text(FILES["long"])
    script = "import sys; from bayeslm.cli import main; print(main(), 'numpy' in sys.modules)"
    command = ["fit", file, "--subject", "id", "--time", "t", "--states", "2", *flags]
    done = subprocess.run(
        [sys.executable, "-c", script, *command], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "2 False\n" and message in done.stderr
