"""The declarations of the format, and the checks that follow from them."""

import dataclasses

import numpy as np
import pytest

from gpflow_cox.io.saving.fields import NONE, NUMBER, Field, ListOf, Mismatch, array
from gpflow_cox.io.saving.records import ByArguments
from tests.io.saving.listing import PAGE, listing


def test_the_schema_is_the_one_that_the_manual_lists():
    """Files depend on every name and type. See docs/development.md before you change one."""
    assert listing() == PAGE.read_text("utf-8")


@dataclasses.dataclass
class Toy:
    points: np.ndarray
    roots: list
    scale: float | None = None


TOY = ByArguments(
    "Toy",
    Toy,
    "",
    [
        Field("locations", array("N+1, *M"), "", at="points"),
        Field("roots", ListOf(array("M_k, M_k"), "N"), ""),
        Field("scale", NUMBER | NONE, "", default=None),
    ],
)


def test_a_name_in_a_shape_is_one_size_throughout_a_record():
    fields = TOY.take(Toy(np.zeros((3, 4, 5)), [np.eye(4), np.eye(5)]))
    assert TOY.check(fields, {}) == {"N": 2, "M": (4, 5)}
    for roots in [np.eye(5), np.eye(4)], [np.eye(4)], [np.eye(4), np.eye(5, dtype=int)], None:
        with pytest.raises(Mismatch, match="in roots of Toy"):
            TOY.check(fields | {"roots": roots}, {})


def test_an_optional_field_is_written_only_if_it_differs_from_its_default():
    toy = Toy(np.zeros(1), [])
    written = TOY.without_defaults(TOY.take(toy))
    assert list(written) == ["locations", "roots"]
    assert TOY.build(TOY.with_defaults(written)) == toy
    assert TOY.without_defaults(TOY.take(Toy(np.zeros(1), [], 2.0)))["scale"] == 2.0
    with pytest.raises(Mismatch, match="lacks the field roots"):
        TOY.with_defaults({"locations": toy.points})
    with pytest.raises(Mismatch, match="has the field weights"):
        TOY.with_defaults(written | {"weights": 1})
