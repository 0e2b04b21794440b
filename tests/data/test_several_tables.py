"""Files that hold more than the one table: other data sets, other sheets and stray cells."""

import openpyxl
import pandas as pd
import pyreadstat
import pytest

import bayeslm as blm

VISITS = pd.DataFrame({"ID": [1.0, 1, 2, 2, 3], "T": [1.0, 2, 1, 2, 1], "Y": [4.0, 5, 6, 7, 8]})
SITES = pd.DataFrame({"SITE": [1.0, 2, 3], "CITY": ["Oslo", "Rome", "Lima"]})


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_gives_one_of_its_data_sets(tmp_path, version):
    path = tmp_path / "library.xpt"
    parts = []
    for name, frame in {"ADQS": VISITS, "SITES": SITES}.items():
        pyreadstat.write_xport(frame, str(path), table_name=name, file_format_version=version)
        parts.append(path.read_bytes())
    with pytest.warns(blm.FitWarning, match="sheet 'other' is ignored"):
        assert len(blm.read_data(path, sheet="other")) == 3
    path.write_bytes(parts[0] + parts[1][240:])  # One library header, as PROC COPY writes.
    with pytest.raises(blm.InputError, match=r"2 tables \(ADQS, SITES\)"):
        blm.read_data(path)
    assert blm.read_data(path, subject="ID").values.tolist() == VISITS.values.tolist()
    assert blm.read_data(path, sheet="sites").values.tolist() == SITES.values.tolist()


@pytest.mark.parametrize("address", ["Z300000", "XFD1048576"])
def test_a_stray_cell_is_named_and_spares_other_sheets(tmp_path, address, recwarn):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("clean")):
        for row in [list(VISITS), *VISITS.values.tolist()]:
            sheet.append(row)
    book.active[address] = "x"
    book.active["C2"] = "#DIV/0!"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(blm.InputError, match=f"far from its table, in {address}"):
        blm.read_data(tmp_path / "book.xlsx")
    clean = blm.read_data(tmp_path / "book.xlsx", sheet="clean")
    assert clean.values.tolist() == VISITS.values.tolist()
    assert not [warning for warning in recwarn if warning.category is blm.FitWarning]


def test_what_the_reader_assumed_keeps_its_code_in_a_model(tmp_path):
    (tmp_path / "short.csv").write_text("id,t,y,note\n1,1,0,a\n1,2,1\n2,1,1,b\n2,2,0,c\n")
    data = blm.read_data(tmp_path / "short.csv")
    fit = blm.LatentMarkov("y ~ 1", data, subject="id", time="t", states=1).fit()
    assert fit.to_dict()["warning_codes"] == ["short_rows"]
