"""Reading the column of the events' types."""

import collections
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np

from ..._core.checks import Array, PathLike
from ..limits import MAX_TYPES
from .cell_texts import distinct_texts
from .table import Table

# The type of an event whose cell is empty.
_BLANK_TYPE = "(blank)"
# Unicode's tags for other forms of the same letter. A superscript, say, has another meaning.
_SAME_LETTER = ("<wide>", "<narrow>", "<compat>", "<noBreak>")
# A caution shows at most so many groups of names, and so many names of each.
_MAX_SHOWN = 4


def read_types(table: Table, name: str | None, path: PathLike) -> tuple[Array | None, list[str]]:
    """Return each row's type as text [N], and cautions about names that may be misspelt."""
    if name is None:
        return None, []
    title = table.titles[name]
    cells = table.cells[name]
    # The first rows are enough to refuse a column of identifiers.
    _refuse_too_many(cells.iloc[: 2 * MAX_TYPES].nunique(), title)
    codes, texts = distinct_texts(cells)
    _refuse_too_many(len(texts), title)

    spellings = [unicodedata.normalize("NFC", text.strip()) or _BLANK_TYPE for text in texts]
    same_names = _groups(spellings, _visible_form)
    renamed = {spelling: _plainest(group) for group in same_names for spelling in group}
    names = [renamed.get(spelling, spelling) for spelling in spellings]
    look_alikes = _groups(names, _letters)

    cautions = []
    if same_names:
        cautions.append(
            f"In the column {title!r}, names that differ only in spacing or in how their "
            f"characters are stored were taken as one type: {_describe(same_names)}."
        )
    if look_alikes:
        cautions.append(
            f"In the column {title!r}, names that look alike were kept as separate types: "
            f"{_describe(look_alikes)}. If they are one type, spell them the same in the file."
        )
    doubtful = [type_name for type_name in names if not type_name.isascii()]
    if table.guessed_encoding and doubtful:
        cautions.append(
            f"{path} does not say its encoding, and was read as {table.guessed_encoding}. If the "
            f'type {doubtful[0]!r} looks wrong, name the right one, as in `encoding="cp1250"`.'
        )
    return np.array(names, object)[codes], cautions


def _refuse_too_many(count: int, title: str) -> None:
    if count > MAX_TYPES:
        raise ValueError(
            f"The column {title!r} has more than {MAX_TYPES:,} different values, which is the "
            "limit on types. Name a column of kinds of event as the `type_column`, or group the "
            "rare kinds."
        )


def _visible_form(name: str) -> str:
    """Return a name with single spaces, usual forms of its letters, and nothing invisible."""
    if not name.isascii() or not name.isprintable():
        name = unicodedata.normalize("NFC", "".join(map(_visible_character, name)))
    return " ".join(name.split()) or _BLANK_TYPE


def _visible_character(character: str) -> str:
    if unicodedata.category(character) in ("Cc", "Cf") and not character.isspace():
        return ""
    if unicodedata.decomposition(character).startswith(_SAME_LETTER):
        return unicodedata.normalize("NFKC", character)
    return character


def _letters(name: str) -> str:
    """Return a name without its case and spaces, which may or may not matter."""
    return _visible_form(name).casefold().replace(" ", "")


def _plainest(spellings: list[str]) -> str:
    """Return the spelling that has no oddity if there is one, and otherwise the shortest."""
    return min(spellings, key=lambda name: (name != _visible_form(name), len(name), name))


def _groups(names: Iterable[str], key: Callable[[str], str]) -> list[list[str]]:
    """Return the groups of two or more different names that have the same key."""
    groups = collections.defaultdict(list)
    for name in dict.fromkeys(names):
        groups[key(name)].append(name)
    return [group for group in groups.values() if len(group) > 1]


def _describe(groups: list[list[str]]) -> str:
    shown = [" and ".join(map(repr, group[:_MAX_SHOWN])) for group in groups[:_MAX_SHOWN]]
    if len(groups) > _MAX_SHOWN:
        shown.append(f"and {len(groups) - _MAX_SHOWN:,} more")
    return "; ".join(shown)
