"""A warning keeps its code wherever it goes, and one kind can be silenced."""

import json
import pickle
import warnings

import pandas as pd
import pytest

import bayeslm as blm
from bayeslm.errors import Caution, prefixed, warn_all

SAVED_AS_TEXT = Caution("saved_as_text", "One sentence.")


def given_warnings(*sentences):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_all(sentences)
    return [warning.message for warning in caught if warning.category is blm.FitWarning]


def test_a_warning_keeps_its_code_when_raised_pickled_or_prefixed():
    (raised,) = given_warnings(SAVED_AS_TEXT)
    assert str(raised) == "One sentence."
    assert pickle.loads(pickle.dumps(raised)).code == "saved_as_text"
    assert prefixed("M1: ", SAVED_AS_TEXT) == "M1: One sentence."
    assert prefixed("M1: ", SAVED_AS_TEXT).code == "saved_as_text"


def test_silence_stops_one_kind_until_its_block_ends():
    with blm.silence("saved_as_text"):
        with blm.silence("saved_as_text"):
            pass
        assert [warning.code for warning in given_warnings(SAVED_AS_TEXT, "Other.")] == ["other"]
    assert len(given_warnings(SAVED_AS_TEXT)) == 1
    with pytest.raises(blm.InputError, match="Did you mean 'saved_as_text'"):
        blm.silence("saved_as_txt")


def test_codes_survive_a_file_and_reach_the_command_line(tmp_path, cli):
    data = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "t": [1, 2] * 3, "y": [0, 1, 1, 0, 1, 1]})
    fit = blm.LatentMarkov("y ~ 1", data, subject="id", time="t", states=1).fit(seed=1)
    fit.warnings[:] = [SAVED_AS_TEXT]
    path = tmp_path / "fit.nc"
    fit.save(path)
    for copy in (blm.load(path), pickle.loads(pickle.dumps(fit))):
        content = json.loads(json.dumps(copy.to_dict()))
        assert content["warnings"] == ["One sentence."]
        assert content["warning_codes"] == ["saved_as_text"]
    assert "Warning: One sentence. [saved_as_text]" in cli("decode", path)[2]
    status, _, errors = cli("decode", path, "--silence", "saved_as_text")
    assert status == 0
    assert "One sentence." not in errors
