"""Parquet and Feather."""

from pathlib import Path

import pandas as pd

from bayeslm.data.reading.frames import finished
from bayeslm.data.reading.hints import Hints
from bayeslm.limits import check_limit


def read_parquet(path: Path, hints: Hints) -> pd.DataFrame:
    from pyarrow import parquet

    about = parquet.read_metadata(path)
    check_limit("array cells", about.num_rows * about.num_columns, hints.source)
    return finished(pd.read_parquet(path), hints)


def read_feather(path: Path, hints: Hints) -> pd.DataFrame:
    from pyarrow import dataset

    with path.open("rb") as file:
        can_be_compressed = file.read(6) == b"ARROW1"
    if can_be_compressed:
        about = dataset.dataset(path, format="feather")
        check_limit("array cells", about.count_rows() * len(about.schema), hints.source)
    return finished(pd.read_feather(path), hints)
