"""Value labels, missing codes and the spelling of levels."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayeslm as blm
from tests.files import CLEAN, built, doubts, loglik

FILES = Path(__file__).parent / "files"
HOLED = CLEAN.assign(y=CLEAN.y.mask(CLEAN.index % 11 == 3))
REGIONS = CLEAN.assign(region=np.array(["EU", "NA", "AS"])[CLEAN.id % 3])


def labelled(tmp_path, frame, labels, ending="dta", **options):
    path = str(tmp_path / f"a.{ending}")
    getattr(pyreadstat, f"write_{ending}")(frame, path, variable_value_labels=labels)
    return blm.read_data(path, subject="id", **options)


@pytest.mark.parametrize("ending", ["dta", "sav"])
@pytest.mark.parametrize(("code", "label"), [(-9, "Refused"), (98, "Don't know")])
def test_a_code_for_no_answer_is_not_a_number(tmp_path, ending, code, label):
    coded = tmp_path, HOLED.fillna(code), {"y": {code: label}}, ending
    with pytest.raises(blm.InputError, match=rf"{code} \({label}\) in rows 4, .*'y={code}'"):
        built(labelled(*coded))
    assert loglik(labelled(*coded, na_values=[f"y={code}"])) == loglik(HOLED)
    assert doubts(labelled(*coded), "x ~ arm") == []


def test_a_far_out_code_is_named_in_any_language(tmp_path):
    frame = labelled(tmp_path, HOLED.fillna(-9), {"y": {-9: "Verweigert"}})
    assert "-9 (Verweigert)" in doubts(frame)[0]


@pytest.mark.parametrize("ends", [(0, 10), (-2, 2), (1, 7)])
def test_labelled_ends_of_a_scale_raise_no_doubt(tmp_path, ends):
    scale = CLEAN.assign(y=np.resize(np.arange(ends[0], ends[1] + 1), len(CLEAN)))
    assert (
        doubts(labelled(tmp_path, scale, {"y": dict(zip(ends, ("worst", "best"), strict=True))}))
        == []
    )


def test_one_slope_for_labelled_codes_stays_in_the_result(tmp_path):
    arms = {1: "Placebo", 2: "Low", 3: "High"}
    frame = CLEAN.assign(arm=CLEAN.id % 3 + 1, other=CLEAN.t % 3 + 1)
    frame = labelled(tmp_path, frame, {"other": arms, "arm": arms}, "sav")
    built(frame[frame.id > 0], states=1).fit().save(tmp_path / "fit.nc")
    (doubt,) = blm.load(tmp_path / "fit.nc").to_dict()["warnings"]
    assert "'arm' has value labels, 1 (Placebo)" in doubt and "other" not in doubt
    assert doubts(frame, "y ~ C(arm)") == doubts(frame, "y ~ I(arm)") == []
    frame.to_parquet(tmp_path / "a.parquet")
    assert set(blm.read_data(tmp_path / "a.sav", where={"arm": "Low"}).arm) == {2}


def test_the_columns_of_an_r_frame():
    frame = blm.read_data(FILES / "columns.rds")

    def values(name):
        return frame[name].astype(object).fillna("-").astype(str).tolist()

    assert values("y") == ["1.5", "-", "2.5", "-", "-", "4.0"]
    assert values("day")[1::4] == ["2020-02-14 00:00:00", "-"]
    assert values("moment")[0] == "2020-07-01 00:30:00"
    assert values("visit")[3:] == ["post", "-", "post"]
    assert list(frame.visit.cat.categories) == ["pre", "post"]
    assert values("flag")[:3] == ["True", "False", "-"]
    assert values("town")[:4] == ["Zürich", "Łódź", "NA", "-"]
    assert frame["m.high"].tolist() == [11, 12, 13, 14, 15, 16] and frame.z.std() == pytest.approx(
        1
    )
    assert "1 (Placebo), 2 (Low), 3 (High)" in doubts(frame, "z ~ arm", states=1)[0]
    with pytest.raises(blm.InputError, match="'notes' is a list"):
        built(frame, "y ~ notes")


@pytest.mark.parametrize("name", ["workspace.RData", "list.rds"])
def test_a_frame_among_other_r_objects(name):
    assert blm.read_data(FILES / name, subject="id").y.dropna().tolist() == [1.5, -99, 2.5, 997, 4]


def test_excel_decimals_stay_as_shown(tmp_path):
    frame = pd.DataFrame({"id": [101.1, 2.5], "dose": ["none", 0.1], "x": [1.234, 2.125]})
    frame.assign(text=["0,5", "1,25"]).to_excel(tmp_path / "a.xlsx", index=False)
    read = blm.read_data(tmp_path / "a.xlsx", subject="id")
    assert read.to_numpy().tolist() == [["101.1", "none", 1.234, 0.5], ["2.5", "0.1", 2.125, 1.25]]


def arms(slip):
    names = np.where(CLEAN.arm, "Active", "Placebo").astype(object)
    names[0] = slip
    return CLEAN.assign(arm=names)


@pytest.mark.parametrize("slip", ["Placebo.", "placebo,", "Place-bo", "'Placebo'"])
def test_stray_punctuation_makes_no_level(slip):
    with pytest.raises(blm.InputError, match=r"punctuation.*row 0.*C\(arm\)"):
        built(arms(slip))
    assert "in 1 row and 'Placebo'" in doubts(arms(slip), "y ~ C(arm)")[0]
    assert "in 1 row and 'Placebo'" in doubts(arms(slip).astype({"arm": "category"}))[0]


def test_common_levels_that_differ_in_punctuation_are_a_warning():
    assert "two levels" in doubts(CLEAN.assign(arm=np.where(CLEAN.arm, "yes", "yes?")))[0]


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_missing_code_can_hold_an_equals_sign(tmp_path, ending):
    frame, path = pd.DataFrame({"id": [1, 2], "y": ["no", "9=Refused"]}), tmp_path / f"a.{ending}"
    getattr(frame, f"to_{ending}")(path, index=False)
    assert blm.read_data(path, na_values=["9=Refused"]).y.isna().tolist() == [False, True]
    with pytest.raises(blm.InputError, match="column"):
        blm.read_data(path, na_values=["score=9"])


def test_a_rare_misspelling_is_a_warning():
    assert "'Placbo' in 1 row and 'Placebo'" in doubts(arms("Placbo"))[0]


@pytest.mark.parametrize(
    "pair", [("A+", "A-"), ("dose 1.5", "dose 15"), ("Drug A", "Drug B"), ("age <5", "age >5")]
)
def test_like_levels_that_do_differ(pair):
    assert doubts(CLEAN.assign(arm=np.where(CLEAN.index == 0, *pair))) == []


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_missing_code_spares_the_ids_and_can_keep_to_one_column(tmp_path, ending):
    frame, path = HOLED.assign(id=HOLED.id + 80).fillna(99), tmp_path / f"a.{ending}"
    getattr(frame, f"to_{ending}")(path, index=False)
    assert loglik(blm.read_data(path, subject="id", na_values=[99])) == loglik(HOLED)
    assert loglik(blm.read_data(path, na_values={"y": 99})) == loglik(HOLED)
    with pytest.raises(blm.InputError, match="'id' is empty.*na_values emptied"):
        built(blm.read_data(path, na_values=[99]))
    with pytest.raises(blm.InputError, match="Unknown column 'yy'"):
        blm.read_data(path, na_values={"yy": 99})


def test_a_level_called_na(tmp_path):
    path, right = tmp_path / "a.csv", loglik(REGIONS, "y ~ region")
    REGIONS.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC)
    assert loglik(blm.read_data(path), "y ~ region") == right
    assert "read as a level" in doubts(blm.read_data(path), "y ~ region")[0]
    assert blm.read_data(path, na_values=["region=NA"]).region.nunique() == 2
    for quoting in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL):
        REGIONS.to_csv(path, index=False, quoting=quoting)
        with pytest.raises(blm.InputError, match="NA was read as missing.*--keep-na"):
            built(blm.read_data(path), "y ~ region")
        assert loglik(blm.read_data(path, keep_na="region"), "y ~ region") == right


def test_quotes_tell_r_s_two_kinds_of_na_apart(tmp_path):
    (path := tmp_path / "a.csv").write_text('"g","y"\n"EU",1\n"NA",NA\nNA,2\n')
    assert blm.read_data(path).g.isna().tolist() == [False, False, True]
    path.write_text('"g","y"\n"EU",1\n"NA","NA"\n')  # Here even a number's NA is quoted.
    assert blm.read_data(path).g.isna().tolist() == [False, True]
