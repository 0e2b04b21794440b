"""Files as trial and survey systems export them."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeslm as blm
from bayeslm.data.reading import delimited
from tests.files import ADAM_FLAGS, CLEAN, built, doubts, loglik, write_adam

RIGHT = pytest.approx(loglik(CLEAN), abs=1e-9)
HEADER, BODY = CLEAN.to_csv(index=False, lineterminator="\n").split("\n", 1)
ADAM = ("--formula", "CHG ~ BASE + TRTP", "--subject", "USUBJID", "--states", 1, "--json")
ADAM += ("--family", "gaussian", "--workers", 1)


def read(tmp_path, text, **options):
    (tmp_path / "a.csv").write_bytes(text.encode())
    return blm.read_data(tmp_path / "a.csv", **options)


@pytest.mark.parametrize("time", ["AVISITN", "AVISIT"])
def test_an_adam_file_needs_only_its_filter(tmp_path, cli, time):
    used = write_adam(path := tmp_path / "adqs.xpt")
    code, _, error = cli("fit", path, *ADAM, "--time", time)
    assert code == 2
    if time == "AVISITN":
        assert "--where 'PARAMCD=ACTOT' --where 'ANL01FL=Y')" in error
    code, out, _ = cli("fit", path, *ADAM, "--time", time, *ADAM_FLAGS)
    fit = json.loads(out)
    design = np.column_stack([used.BASE, used.TRTP == "Placebo", np.ones(len(used))])
    right = np.linalg.lstsq(design, used.CHG, rcond=None)[0][:2]
    assert list(fit["coef"].values()) == pytest.approx(right, abs=1e-6)
    assert fit["n_obs"] == len(used) and "PARAMCD is ACTOT and ANL01FL is Y" in str(fit["notes"])
    assert [w.split(" at ")[0] for w in fit["warnings"]] == ["Nobody has a response"]


def test_the_encoding_of_a_transport_file(tmp_path):
    write_adam(path := tmp_path / "adqs.xpt", n=8)
    options = {"subject": "USUBJID", "time": "ASEQ", "states": 1}
    for encoding in (None, "latin-1", "ISO-8859-1", "windows-1252"):
        frame = blm.read_data(path, encoding=encoding)
        assert "Ferritin (µg/L)" in set(frame.PARAM)
        assert ("read as cp1252" in str(doubts(frame, "CHG ~ PARAM", **options))) == (not encoding)
    with pytest.raises(blm.InputError, match="cannot be read as utf-8. Set encoding"):
        blm.read_data(path, encoding="utf-8")


def test_where_in_a_model_file_and_what_it_refuses(tmp_path, cli):
    other = CLEAN.assign(what="b, c", y="n.d.", flag="")
    path = tmp_path / "a.csv"
    pd.concat([CLEAN.assign(what="a", flag="Y"), other]).to_csv(path, index=False)
    assert loglik(blm.read_data(path, where={"what": "a"})) == RIGHT  # y is numbers again.
    for where in (
        {"what": "b, c"},
        {"flag": None},
        ["flag="],
        {"what": ["b, c"], "t": range(1, 5)},
    ):
        assert set(blm.read_data(path, where=where).y) == {"n.d."}
    for where, message in [
        ({"what": "A"}, "No row .* has what=A. That column has a, b, c"),
        ({"what": "a", "flag": ""}, "no row in which what is a and flag is empty"),
        ({"wat": "a"}, "Did you mean 'what'"),
        (["what!=a"], "values to keep"),
    ]:
        with pytest.raises(blm.InputError, match=message):
            blm.read_data(path, where=where)
    (tmp_path / "m.toml").write_text(
        'data="a.csv"\nformula="y ~ x"\nsubject="id"\ntime="t"\nstates=1\nfamily="gaussian"\n'
        'where={what="a", t=[1, 2]}\nconstant=["arm"]'
    )
    assert json.loads(cli("fit", tmp_path / "m.toml", "--json")[1])["n_obs"] == (CLEAN.t < 3).sum()


def test_copies_of_a_row_are_called_that():
    with pytest.raises(blm.InputError, match="exact copies"):
        built(pd.concat([CLEAN, CLEAN[:2]]))


def test_values_given_once_for_each_subject(tmp_path):
    form = CLEAN.drop_duplicates("id")[["id", "arm"]]
    for frame in (
        CLEAN.assign(arm=CLEAN.arm.where(CLEAN.t == 1)),
        pd.concat([form, CLEAN.drop(columns="arm")]),
    ):
        with pytest.raises(blm.InputError, match=r"--constant 'arm'\)\.$"):
            built(frame)
        assert loglik(frame, constant=["arm"]) == RIGHT
    fit = built(frame, constant="arm", states=1).fit()
    fit.save(tmp_path / "fit.nc")
    assert len(blm.load(tmp_path / "fit.nc").decode(data=frame)) == len(CLEAN)
    with pytest.raises(blm.InputError, match="'x' is listed in constant, but it changes"):
        built(CLEAN, constant=["x"])
    with pytest.raises(blm.InputError, match="Did you mean 'arm'"):
        built(CLEAN, constant=["arn"])
    with pytest.raises(blm.InputError, match="cannot list 'y'"):
        built(CLEAN, constant=["y"])


def test_ids_given_once(tmp_path):
    frame = CLEAN.assign(id=CLEAN.id.where(CLEAN.t == 1))
    with pytest.raises(blm.InputError, match="--constant 'id'"):
        built(frame)
    assert loglik(frame, constant=["id"]) == RIGHT
    CLEAN.set_index(["id", "arm", "t"]).to_excel(tmp_path / "a.xlsx")
    merged = blm.read_data(tmp_path / "a.xlsx", subject="id")
    assert loglik(merged) == RIGHT and "merged cell in column 'id'" in doubts(merged)[0]


@pytest.mark.parametrize("ids", ["", ",".join(['"{""ImportId"":""QID1""}"'] * 5) + "\n"])
def test_questions_under_the_names(tmp_path, ids):
    frame = read(tmp_path, f"{HEADER}\nWho,Wave,Arm,Dose,How are you?\n{ids}{BODY}")
    assert loglik(frame) == RIGHT and frame.index[0] == 3 + bool(ids)
    assert ("second header row" in str(doubts(frame))) == (not ids)


def test_a_first_visit_in_words_is_no_header(tmp_path):
    assert len(read(tmp_path, "id,t,y\nA,BL,ND\nA,1,2\nB,1,3\n")) == 3


@pytest.mark.parametrize(("delimiter", "quote"), [(" ", '"'), ("\t", ""), (",", '"')])
def test_r_s_row_names(tmp_path, delimiter, quote):
    rows = [f"{quote}{i}{quote},{row}" for i, row in enumerate(BODY.split(), start=1)]
    assert loglik(read(tmp_path, "\n".join([HEADER, *rows]).replace(",", delimiter))) == RIGHT


def test_a_decimal_comma_is_no_row_name(tmp_path):
    with pytest.raises(blm.InputError, match="has 3 fields"):
        read(tmp_path, "id,y\n1,2,5\n2,3,5\n")


@pytest.mark.parametrize(
    "name", ["a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.zip", "a.dta.gz", "a.feather"]
)
def test_packed_files_and_feather(tmp_path, name):
    write = CLEAN.to_stata if "dta" in name else CLEAN.to_feather if "fea" in name else CLEAN.to_csv
    write(path := tmp_path / name)
    assert loglik(blm.read_data(path)) == RIGHT
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(blm.InputError, match="cannot be read as"):
        blm.read_data(path)


def test_a_zip_of_several_files(tmp_path, monkeypatch):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in {
            "d/a.csv": f"{HEADER}\n{BODY}",
            "__MACOSX/._a.csv": "",
            "README": "",
        }.items():
            archive.writestr(name, text)
    assert loglik(blm.read_data(path)) == RIGHT
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "a,b\n1,2\n")
    with pytest.raises(blm.InputError, match=r"2 tables \(d/a.csv, b.csv\).*--sheet"):
        blm.read_data(path)
    assert len(blm.read_data(path, sheet="b.csv")) == 1
    monkeypatch.setitem(blm.limits.LIMITS, "file bytes", path.stat().st_size)
    with pytest.raises(blm.InputError, match="Unpacked"):
        blm.read_data(path, sheet="d/a.csv")


def test_the_content_outranks_the_ending(tmp_path):
    CLEAN.to_parquet(tmp_path / "a.csv")
    CLEAN.to_csv(tmp_path / "a.sav")
    assert (
        loglik(blm.read_data(tmp_path / "a.csv"))
        == loglik(blm.read_data(tmp_path / "a.sav"))
        == RIGHT
    )
    (tmp_path / "a.xls").write_text("<html><table><tr><td>1</td></tr></table></html>")
    with pytest.raises(blm.InputError, match="is HTML or XML"):
        blm.read_data(tmp_path / "a.xls")


CELLS = [
    "1",
    "-2.5",
    "",
    " ",
    "NA",
    '"NA"',
    "a",
    '"b,c"',
    ' "d,e"',
    '"f""g"',
    'h"i',
    '"j\nk"',
    '"l',
]


@settings(max_examples=80)
@given(
    rows=st.lists(
        st.lists(st.sampled_from(CELLS), min_size=3, max_size=3) | st.just([]), max_size=4
    ),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    last=st.booleans(),
)
def test_the_fast_splitter_agrees_with_the_careful_one(tmp_path_factory, rows, end, last):
    text = end.join(["id,t,y", "1,2,3", *map(",".join, rows)]) + end * last

    def outcome():
        try:
            frame = read(tmp_path_factory.getbasetemp(), text, subject="id")
        except blm.InputError as error:
            return str(error)
        return frame.to_csv(), frame.dtypes.tolist()

    fast = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_split_at_once", lambda *_: None)
        assert fast == outcome()


def test_a_clean_file_takes_the_fast_splitter(tmp_path, monkeypatch):
    monkeypatch.delattr(delimited, "gather")
    assert loglik(read(tmp_path, f"A title\r\n\r\n{HEADER}\r\n{BODY}\r\n")) == RIGHT
