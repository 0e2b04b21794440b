"""The skin cancer trial. It is other people's data, so it is found or fetched, never shipped."""

import os
from pathlib import Path

import pandas as pd

from bayeslm.data.reading.files import read_data
from bayeslm.errors import InputError

_URL = "https://raw.githubusercontent.com/lbraglia/ala2e/b45386645e3a29862e947d9990e7aa825d060083/rawdata/dta/skin.dta"
_SHA256 = "9b4d1b3666557ca3a45ca6f1d74d3a10f377f7cf111bbaa7ef2b8cabd74c494e"
_COLUMNS = [
    "id",
    "year",
    "cancer",
    "count",
    "center",
    "age",
    "skin",
    "gender",
    "exposure",
    "treatment",
]


def _cache() -> Path:
    import pooch

    return Path(os.environ.get("BAYESLM_CACHE") or pooch.os_cache("bayeslm"))


def _fetch() -> Path:
    import pooch

    try:
        return Path(pooch.retrieve(_URL, f"sha256:{_SHA256}", fname="skin.dta", path=_cache()))
    except ValueError:
        raise InputError(
            f"The file at {_URL} does not have the published checksum, so it was not kept."
        ) from None
    except OSError as error:
        raise InputError(f"Could not download {_URL}: {error}") from None


def _locate(download: bool) -> Path:
    """The data file: in the folder BAYESLM_DATA, or fetched, or in the cache from an earlier fetch."""
    folder = os.environ.get("BAYESLM_DATA")
    if folder:
        for path in (Path(folder) / "skin_cancer.csv", Path(folder) / "skin.dta"):
            if path.is_file():
                return path
    if download:
        return _fetch()
    if (path := _cache() / "skin.dta").is_file():
        import pooch

        if pooch.file_hash(str(path)) == _SHA256:
            return path
    raise InputError(
        "The skin cancer data were not found. Set BAYESLM_DATA to a folder that holds "
        f"skin_cancer.csv or skin.dta, or pass download=True (--download) to fetch {_URL}."
    )


def load_skin_cancer(download: bool = False) -> pd.DataFrame:
    """The Skin Cancer Prevention Study (Greenberg et al. 1990), from ``BAYESLM_DATA`` or the cache.

    Parameters
    ----------
    download : bool, default False
        Whether to fetch the published file if it is not at hand. Nothing else uses the network.

    Returns
    -------
    DataFrame
        A row for each yearly visit: ``id``, ``year``, the ``count`` of new cancers, ``cancer``
        (whether that is above 0), ``center``, ``age``, ``skin`` (1 if it burns), ``gender``,
        ``exposure`` (the number of earlier cancers) and ``treatment`` (1 for beta-carotene).

    Examples
    --------
    >>> import bayeslm as blm
    >>> try:
    ...     skin = blm.datasets.load_skin_cancer()
    ... except blm.InputError:  # The data are not at hand.
    ...     skin = blm.paper.simulated_trial()
    """
    path = _locate(download)
    frame = read_data(path, subject="id")
    if path.suffix == ".dta":
        frame = frame.rename(columns={"y": "count", "trt": "treatment"})
        frame["cancer"] = frame["count"] > 0
    if absent := [name for name in _COLUMNS if name not in frame]:
        raise InputError(
            f"{path} is not the skin cancer data: it has no column {', '.join(absent)}."
        )
    frame = frame[_COLUMNS].astype("int64").reset_index(drop=True)
    frame.attrs["source"] = str(path)
    return frame
