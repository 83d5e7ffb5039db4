import numpy as np
import pandas as pd
import pytest

import gpflow_cox as gc
from gpflow_cox.io.limits import MAX_TYPES
from gpflow_cox.io.reading.cell_texts import distinct_texts


@pytest.fixture
def types_of(tmp_path):
    def types_of(names):
        places = np.random.default_rng(0).random(len(names))
        pd.DataFrame({"x": places, "kind": names}).to_csv(tmp_path / "events.csv", index=False)
        return gc.read_events(tmp_path / "events.csv", "x", type_column="kind").types.tolist()

    return types_of


def test_names_that_show_no_difference_are_one_type(types_of):
    names = [
        "car  fire",
        "car\u00a0fire",
        "car fire\u200b",
        "car \ufb01re",
        "car\tfire",
        "car fire",
    ]
    with pytest.warns(gc.DataWarning, match="taken as one type: 'car  fire' and"):
        assert types_of([*names, "", "\u200b"]) == ["car fire"] * 6 + ["(blank)"] * 2


def test_case_may_matter(types_of):
    with pytest.warns(gc.DataWarning, match="separate types: 'Aa' and 'aa'; 'NA' and 'Na'. If"):
        assert types_of(["Aa", "aa", "NA", "Na", "K"]) == ["Aa", "aa", "NA", "Na", "K"]


def test_other_names_stay_as_they_are(types_of):
    names = ["two  spaces", "10²", "102", "3.0", "3"]
    assert types_of(names) == names


@pytest.mark.parametrize("dtype", [float, "Float64", object, "category"])
def test_whole_numbers_have_no_point(dtype):
    codes, texts = distinct_texts(pd.Series([3.0, None, 2.5, 3.0], dtype=dtype))
    assert texts[codes].tolist() == ["3", "", "2.5", "3"]


def test_identifiers_are_no_types(types_of):
    names = [f"case {number}" for number in range(MAX_TYPES + 1)]
    assert types_of(names[1:]) == names[1:]
    with pytest.raises(ValueError, match=r"more than 10,000 different values.*`type_column`"):
        types_of(names)
