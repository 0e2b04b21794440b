import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

import bayeslm as blm
from tests.panels import gaussian_trial, model

CLEAN = (
    gaussian_trial(25, 4).round(4).assign(site=lambda f: np.where(f.id % 3, "Zürich", "Besançon"))
)
CLEAN = CLEAN.assign(y=CLEAN.y.mask(CLEAN.index == 5))[["id", "t", "y", "x", "site"]]
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)


def loglik(frame, formula="y ~ x + site"):
    built = model(formula, frame, family="gaussian")
    return built.log_likelihood_function()(np.linspace(-1, 1, built.n_params))[0]


def read(tmp_path, content, **options):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return blm.read_data(tmp_path / "data.csv", **options)


TEXTS = {
    **{
        name: CSV.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "spaces": CLEAN.to_csv(index=False, sep=" ", na_rep="NA"),
    "decimal commas": CLEAN.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "declared delimiter": "sep=;\n" + CSV.replace(",", ";"),
    "title": "Trial 7, final export\n\n" + CSV,
    "padded title": "Trial 7,,,,\nMade in 2020,,,,\n,,,,\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n,,,,\n", 4) + "\n\n",
    "names": " ID ,T, Y,x ,SITE\n" + BODY,
    "padding": CSV.replace(",", " , "),
    "trailing delimiters": CSV.replace("\n", ",,\n"),
    "row names": CLEAN.to_csv(),
    "unicode minus": CSV.replace("-", "−"),
    **{
        f"missing as {mark}": CLEAN.to_csv(index=False, na_rep=mark) for mark in (".", "NA", "#N/A")
    },
    "weeks": CLEAN.assign(t="Week " + (CLEAN.t * 4).astype(str)).to_csv(index=False),
    "dates": CLEAN.assign(
        t=CLEAN.t.map({1: "25.12.2019", 2: "03.01.2020", 3: "02.02.2020", 4: "01.03.2020"})
    ).to_csv(index=False),
    "wide": CLEAN.pivot(index=["id", "site"], columns="t")
    .set_axis([f"{v}{t}" for v in "yx" for t in (1, 2, 3, 4)], axis=1)
    .to_csv(),
}


@pytest.mark.parametrize("subject", ["id", None])
@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(tmp_path, name, subject):
    frame = read(tmp_path, TEXTS[name], subject=subject)
    assert loglik(frame) == pytest.approx(loglik(CLEAN), abs=1e-10)
    assert (frame == "Zürich").any(axis=None)


WRITERS = {
    "xlsx": lambda f, path: f.to_excel(path, index=False, startrow=2, startcol=1),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": lambda f, path: pyreadstat.write_xport(f.rename(columns=str.upper), path),
    "parquet": lambda f, path: f.set_index("id").to_parquet(path),
    "rds": lambda f, path: rdata.write_rds(path, f.astype({"site": "category"})),
    "rda": lambda f, path: rdata.write_rda(
        path, {"panel": f.astype({"site": "category"}), "other": f[["x"]]}
    ),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_other_formats(tmp_path, ending):
    path = tmp_path / f"data.{ending}"
    WRITERS[ending](CLEAN, str(path))
    assert loglik(blm.read_data(path, subject="id")) == pytest.approx(loglik(CLEAN), abs=1e-9)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(blm.InputError):
        blm.read_data(path)


@pytest.mark.parametrize("name", ["skin.dta", "skin.sas7bdat", "skin.rda"])
def test_the_published_files_equal_the_csv(real_file, skin, name):
    published = blm.read_data(real_file(f"as_published/{name}"))
    fits = [
        model(
            f"{y} ~ age + skin + gender + exposure + {arm}",
            frame,
            time="year",
            family="poisson",
            transition=None,
        ).fit(seed=1, starts=3)
        for frame, y, arm in ((published, "y", "trt"), (skin, "count", "treatment"))
    ]
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-7)


def test_ids_stay_as_written(tmp_path):
    assert read(tmp_path, "id,t\n007,01\n7,02\n", subject="id").to_numpy().tolist() == [
        ["007", 1],
        ["7", 2],
    ]
    assert read(tmp_path, "id,t\n007,1\n010,2\n").id.tolist() == ["007", "010"]
    for ids in (["1.1", "1.10"], ["12345678901234567890", "12345678901234567891"], ["1E3", "1000"]):
        assert read(tmp_path, "id,t\n{},1\n{},1\n".format(*ids), subject="id").id.tolist() == ids


def test_marks_that_could_be_decimals_or_thousands(tmp_path):
    assert read(tmp_path, "a;b\n1.234;0,5\n2.000;1,25\n").a.tolist() == [1234, 2000]
    assert read(tmp_path, 'a,b\n"1,234",0.5\n"2,000",1.25\n').a.tolist() == [1234, 2000]
    assert read(tmp_path, "a,b\n1.234,1\n").a.tolist() == [1.234]
    unclear = "id;t;y\n1;1;1,234\n1;2;2,500\n"
    with pytest.raises(blm.InputError, match="decimal mark in column 'y' is unclear.*line 2"):
        loglik(read(tmp_path, unclear), "y ~ 1")
    assert read(tmp_path, unclear, decimal=",").y.tolist() == [1.234, 2.5]


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_stray_word_never_makes_a_factor(tmp_path, column):
    stray = CLEAN.assign(
        **{column: CLEAN[column].astype(object).mask(CLEAN.index == 2, "pending")}
    ).to_csv(index=False)
    with pytest.raises(
        blm.InputError, match=f"'{column}' should hold numbers, but has 'pending' in line 4"
    ):
        loglik(read(tmp_path, stray))
    assert read(tmp_path, stray, na_values=["pending"])[column].dtype == float


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (CSV + "Total,180,3.2,1.5,\n", "looks like a summary"),
        (CSV.encode() + b"99,1,0,0,Z\xfcrich\n", "mostly UTF-8"),
        ("1,2\n3,4\n", "no header"),
        (CSV + "1,9,0,5,1,Zürich\n", "has 6 fields, but the header has 5"),
        (CSV.replace("Zürich", '"Zürich', 1), "quotation mark is never closed"),
        (bytes(range(256)), "not a"),
        (b"\x1f\x8b\x08", "compressed"),
    ],
)
def test_broken_files(tmp_path, content, message):
    with pytest.raises(blm.InputError, match=message):
        read(tmp_path, content)


def test_guesses_are_announced(tmp_path):
    with pytest.warns(blm.FitWarning, match="read as cp1252"):
        read(tmp_path, TEXTS["cp1252"])
    with pytest.warns(blm.FitWarning, match="fewer fields.*line 3"):
        read(tmp_path, "a,b,c\n1,2,3\n1,2\n4,5,6\n")
    assert read(tmp_path, "a,b\n1,Москва\n".encode("cp1251"), encoding="cp1251").b.tolist() == [
        "Москва"
    ]
    CLEAN.assign(y=CLEAN.y.astype(object).mask(CLEAN.index == 0, "#DIV/0!")).to_excel(
        tmp_path / "e.xlsx", index=False
    )
    with pytest.warns(blm.FitWarning, match="#DIV/0! in C2"):
        blm.read_data(tmp_path / "e.xlsx")


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        CLEAN.to_excel(book, sheet_name="a")
        CLEAN[:3].to_excel(book, sheet_name="b")
    with pytest.raises(blm.InputError, match=r"2 tables \(a, b\)"):
        blm.read_data(tmp_path / "two.xlsx")
    assert len(blm.read_data(tmp_path / "two.xlsx", sheet="b")) == 3


@pytest.mark.parametrize("codes", [["-99"], [-99], -99])
def test_a_missing_code_matches_however_it_is_written(tmp_path, codes):
    frame = read(tmp_path, "t,y\n1,1.5\n2,-99\n3,-99.0\n4,-99.00\n5,\n", na_values=codes)
    assert frame.y.isna().tolist() == [False, True, True, True, True]


def test_wide_data_after_fitting(tmp_path):
    wide = read(tmp_path, TEXTS["wide"])
    fit = model("y ~ site", wide, family="gaussian").fit(seed=1, starts=2)
    fit.save(tmp_path / "fit.nc")
    loaded = blm.load(tmp_path / "fit.nc")
    assert "The data are wide" in str(loaded.summary())
    np.testing.assert_allclose(
        blm.predict(loaded, wide[:2]).estimate, blm.predict(fit).estimate[:8]
    )


def test_a_sheet_of_a_text_file_is_not_ignored_silently(tmp_path):
    with pytest.warns(blm.FitWarning, match="has no sheets"):
        read(tmp_path, CSV, sheet="visits")
