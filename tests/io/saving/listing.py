"""
The page that lists every record and field of the format, and the command that writes it:

    python -m tests.io.saving.listing
"""

from pathlib import Path

from gpflow_cox.io.saving.fields import REQUIRED
from gpflow_cox.io.saving.gpflow_schema import FUNCTIONS, OfTFP
from gpflow_cox.io.saving.registry import SUBCLASS_FIELDS, known_records

PAGE = Path(__file__).parents[3] / "docs" / "saved-records.md"

INTRODUCTION = """\
# The records of a saved model

These are the records and fields of [the saved format](saving.md#the-format). The page is made from
the schemas in `gpflow_cox/io/saving/` by `python -m tests.io.saving.listing`.

Arrays, tensors, variables and parameters hold 64-bit floats unless another type is named. A tensor
may stand for a variable or a parameter. A name in a shape is the same size throughout a record.

| in a type | means |
| --- | --- |
| `[N, D+1]` | two sizes, of which the second is one more than D |
| `_`, `...` | any size, any shape |
| `*M`, `M_k` | a whole shape, and in the k-th item of a list its k-th size |
| `hyperparameter` | a parameter or a constant: a number, a list, an array or a tensor |
| `Grid(D, n)` | a record whose sizes D and n are those of its holder |
| `parameters.kernel` | the field `kernel` in the group `parameters` |
"""


def _section(names, doc, fields):
    lines = [f"## {names}", "", doc, ""]
    if fields:
        lines += ["| field | type | meaning |", "| --- | --- | --- |"]
    for field in fields:
        default = "" if field.default is REQUIRED else f". By default `{field.default!r}`"
        lines.append(f"| `{field.name}` | `{field.type}` | {field.doc}{default} |")
    return "\n".join(lines).rstrip() + "\n"


def _quoted(names):
    return ", ".join(f"`{name}`" for name in dict.fromkeys(names))


def listing():
    """Return the text of the page."""
    names_by_content = {}
    of_gpflow = ["| record | fields |", "| --- | --- |"]
    of_tfp = []
    for record in known_records().values():
        if isinstance(record, OfTFP):
            of_tfp.append(record.name)
        elif record.doc:
            names_by_content.setdefault((record.doc, tuple(record.fields)), []).append(record.name)
        else:
            fields = ", ".join(f"`{field.name}: {field.type}`" for field in record.fields)
            of_gpflow.append(f"| `{record.name}` | {fields} |")

    # The schemas declare a record after those that it holds, and the page starts with the models.
    sections = [_section(", ".join(names), *content) for content, names in names_by_content.items()]
    attributes = "Their fields are the attributes that GPflow documents.\n\n" + "\n".join(of_gpflow)
    arguments = f"Their fields are the arguments that they were given: {_quoted(of_tfp)}."
    return "\n".join(
        [
            INTRODUCTION,
            *reversed(sections),
            _section("custom:NAME", "An object of a class in `custom`.", SUBCLASS_FIELDS),
            _section("GPflow's components", attributes, []),
            _section("Bijectors and distributions", arguments, []),
            _section("Link functions", f"A file can name {_quoted(FUNCTIONS)}.", []),
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(listing(), "utf-8")
