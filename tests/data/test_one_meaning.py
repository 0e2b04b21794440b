"""One panel, however it is written, gives the clean fit or a refusal."""

import csv

import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeslm as blm
from tests.files import CLEAN, loglik, widened

RIGHT = pytest.approx(loglik(CLEAN), abs=1e-9)
# Each with whether its order is plain, in which case a refusal is a failure too.
TIMES = {
    (1, 2, 3, 4): True,
    (-7, 0, 0.5, 100): True,
    ("Week 2", "Week 4", "Week 10", "Week 12"): True,
    ("Baseline", "Week 6", "Month 3", "Year 1"): True,
    ("2019-12-30", "2020-01-02", "2020-02-01", "2020-11-01"): True,
    ("30/12/2019", "02/01/2020", "01/02/2020", "01/11/2020"): True,
    ("12/30/99", "1/2/00", "2/1/00", "11/1/00"): True,
    ("Nov 2019", "Dec 2019", "Jan 2020", "Feb 2020"): True,
    ("02/01/2020", "01/02/2020", "01/03/2020", "01/04/2020"): False,
    ("FY98", "FY99", "FY00", "FY01"): False,
    ("pre", "mid", "post", "late"): False,
    ("Day 7", "Week 1", "Week 4", "Month 1"): False,
}
WAVES = {
    "{}1 {}2 {}3 {}10": True,
    "r1{} r2{} r3{} r4{}": True,
    "W1_{} W2_{} W9_{} W10_{}": True,
    "{}.0 {}.0.5 {}.1 {}.12": True,
    "{}_day3 {}_wk2 {}_month2 {}_yr1": True,
    "{}_0 {}_6wk {}_12wk {}_6mo": True,
    "{}96 {}98 {}00 {}02": False,
    "{}_98 {}_99 {}_2000 {}_01": False,
    "{}_bl {}_1 {}_2 {}_3": False,
    "{}_t1 {}_t2 {}_t3 {}_eot": False,
    "{}_w8 {}_m3 {}_m6 {}_y1": False,
    "{}_1219 {}_0320 {}_0620 {}_0121": False,
}
WRITERS = {
    "csv": lambda f, path: f.to_csv(path, index=False),
    "csv.gz": lambda f, path: f.to_csv(path, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC),
    "zip": lambda f, path: f.to_csv(path, index=False, quoting=csv.QUOTE_ALL, na_rep="."),
    "tsv": lambda f, path: f.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "txt": lambda f, path: f.assign(z=0.5).to_csv(path, index=False, sep=";", decimal=","),
    "xlsx": lambda f, path: f.to_excel(path, index=False, startrow=1),
    "sav": pyreadstat.write_sav,
    "parquet": lambda f, path: f.to_parquet(path),
    "feather": lambda f, path: f.to_feather(path),
    "rds": lambda f, path: rdata.write_rds(
        path, f.astype({name: "category" for name in f if f[name].dtype.kind == "O"})
    ),
}


@settings(max_examples=120)
@given(
    spelling=st.sampled_from([*TIMES, *WAVES]),
    ending=st.sampled_from(list(WRITERS)),
    padded=st.booleans(),
    shuffle=st.none() | st.integers(0, 99),
)
def test_no_spelling_gives_another_fit(tmp_path_factory, spelling, ending, padded, shuffle):
    if spelling in WAVES:
        frame = widened(spelling.split())
    else:
        frame = CLEAN
        if padded:
            every = pd.MultiIndex.from_product([range(40), range(1, 5)], names=["id", "t"])
            frame = frame.set_index(["id", "t"]).reindex(every).reset_index()
        frame = frame.assign(t=[spelling[t - 1] for t in frame.t])
    if shuffle is not None:
        frame = frame.sample(frac=1, random_state=shuffle).sample(
            frac=1, axis=1, random_state=shuffle
        )
    path = tmp_path_factory.getbasetemp() / f"panel.{ending}"
    WRITERS[ending](frame.reset_index(drop=True), str(path))
    try:
        found = loglik(blm.read_data(path, subject="id"))
    except blm.InputError as error:
        assert not (TIMES | WAVES)[spelling], error
        assert "--wide" in str(error) or "--occasions" in str(error)
    else:
        assert found == RIGHT
