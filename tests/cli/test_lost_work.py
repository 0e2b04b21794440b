"""Output that cannot be written, and memory that runs out."""

import io
import json
import os
import sys

import pytest

import bayeslm as blm
from bayeslm.cli import main
from bayeslm.data.writing import write_atomically
from tests.files import CLEAN, widened

MODEL = ("--formula", "y ~ x", "--subject", "id", "--time", "t", "--states", "1")
MODEL += ("--family", "gaussian")


@pytest.fixture
def source(tmp_path):
    CLEAN.assign(id=CLEAN.id.map("Łódź{}".format)).to_csv(tmp_path / "a.csv", index=False)
    return tmp_path / "a.csv"


def test_a_place_that_takes_no_file_is_found_before_the_fit(source, cli, monkeypatch):
    monkeypatch.delattr(blm.LatentMarkov, "fit")
    (link := source.with_name("link.nc")).symlink_to(source.parent / "gone" / "fit.nc")
    for out in (link, source.with_name("a" * 300 + ".nc")):
        code, _, error = cli("fit", source, *MODEL, "--out", out)
        assert code == 2 and f"Cannot write {out}" in error


def test_the_estimates_outlive_a_failed_save(source, cli, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    code, out, error = cli("fit", source, *MODEL, "--json", "--out", source.with_name("fit.nc"))
    assert code == 2 and json.loads(out)["n_obs"] == len(CLEAN)
    assert "fit.nc: No space left" in error and ".part" not in error


def test_only_abandoned_drafts_of_the_same_file_are_cleared(tmp_path, monkeypatch):
    for name in (".fit.nc.0123abcd.part", ".other.nc.0123abcd.part", ".fit.nc.mine.part"):
        (tmp_path / name).write_text("left")

    def another_writer(_):
        monkeypatch.undo()
        write_atomically(tmp_path / "fit.nc", b"second")

    monkeypatch.setattr(os, "fsync", another_writer)
    write_atomically(tmp_path / "fit.nc", b"first")
    assert (tmp_path / "fit.nc").read_bytes() == b"first"
    assert sorted(os.listdir(tmp_path)) == [
        ".fit.nc.mine.part",
        ".other.nc.0123abcd.part",
        "fit.nc",
    ]


@pytest.mark.parametrize(
    "place", ["pandas.read_parquet", "formulaic.materializers.base.stateful_eval"]
)
def test_running_out_of_memory_is_one_line(tmp_path, cli, monkeypatch, place):
    def exhausted(*_, **__):
        raise MemoryError

    CLEAN.to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(place, exhausted)
    code, _, error = cli(
        "fit", tmp_path / "a.parquet", *MODEL, "--initial", "1", "--varying", "exp(x)"
    )
    assert code == 2 and error.startswith("Error: out of memory") and error.count("\n") == 1


def test_redirected_csv_is_utf_8(source, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["decode", str(source), *MODEL]) == 0
    assert "\nŁódź0,1," in stream.buffer.getvalue().decode()


def test_the_flags_for_wide_and_constant_columns(tmp_path, cli):
    wide = widened(["{}_pre", "{}_mid", "{}_post", "{}_late"], "y").assign(x_pre=lambda f: f.id % 7)
    wide.to_csv(tmp_path / "a.csv", index=False)
    flags = ("--wide", "y_pre,y_mid,y_post,y_late", "--constant", "x", "--json")
    assert json.loads(cli("fit", tmp_path / "a.csv", *MODEL, *flags)[1])["n_obs"] == len(CLEAN)
