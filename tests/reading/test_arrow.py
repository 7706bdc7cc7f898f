"""An Arrow table serves wherever a data frame does."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxbiv as jb

LONG = pa.table(
    {
        "id": ["b", "b", "a", "a"],
        "member": [1, 2, 1, 2],
        "time": [1.0, 2.0, 3.0, 4.0],
        "status": [True, False, True, True],
        "dose": pa.DictionaryArray.from_arrays([1, 1, 0, 0], ["low", "high", "none"]),
        "age": [None, None, 50, 50],
    }
)


@pytest.mark.parametrize("reader", [jb.read_pairs, jb.Pairs.from_long])
@pytest.mark.parametrize(
    "table",
    [LONG, LONG.to_batches()[0], {name: LONG[name].chunk(0) for name in LONG.column_names}],
    ids=["table", "batch", "arrays"],
)
def test_an_arrow_table_is_read_with_its_levels_and_gaps(reader, table):
    data = reader(table)
    assert np.array_equal(data.bounds, [[3, 1], [3, 1], [4, 2], [4, np.inf]])
    assert list(data.covariates["dose"]) == ["low", "high"]
    assert list(data.covariates["dose"].categories) == ["low", "high", "none"]
    assert np.array_equal(data.covariates["age"], [50, np.nan], equal_nan=True)


def test_an_arrow_table_gives_covariates(regression):
    table = pa.table({"adult": [0, 1]})
    for given in (table, (table, table)):
        assert list(jb.Pairs.complete([1, 2], [3, 4], given).covariates["adult"]) == [0, 1]
    pd.testing.assert_frame_equal(
        regression.predict("survival", table, side=1, t=1.0),
        regression.predict("survival", table.to_pandas(), side=1, t=1.0),
    )
