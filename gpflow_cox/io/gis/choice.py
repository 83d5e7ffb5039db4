"""Choosing one of a file's layers, sheets or members."""

import contextlib
import difflib
from collections.abc import Callable, Iterator, Sequence

from .contents import Entry
from .features import Table
from .stored import Refusal

# How many names a message lists.
_MAX_NAMES = 20


def choose_table(
    entries: Sequence[Entry],
    layer: object,
    suits: Callable[[Table], bool],
    *,
    label: str,
    argument: str,
) -> tuple[Table, tuple[str, ...]]:
    """
    Return the table that the user named, or else the first that suits, or else the first.

    :param label: what messages call the file.
    :param argument: what they call `layer`.
    :returns: the table, and a caution if there were others to choose from.
    """
    if not entries:
        raise Refusal(f"{label} holds no layer of features. Give a file that does.")
    if layer is not None:
        return _named(entries, str(layer), label, argument).open(), ()
    if len(entries) == 1:
        return entries[0].open(), ()
    suitable = _suitable(entries, suits)
    entry, table = next(suitable, None) or (entries[0], entries[0].open())
    others = [other for other in entries if other is not entry and not other.is_note]
    if not others:
        return table, ()
    example, _ = next(suitable, (others[0], None))
    caution = (
        f"Read {entry.names[0]!r} of {label}, which also holds "
        f"{list_names([other.names[0] for other in others])}. To read another, name it, as in "
        f'`{argument}="{example.names[0]}"`.'
    )
    return table, (caution,)


def _suitable(
    entries: Sequence[Entry], suits: Callable[[Table], bool]
) -> Iterator[tuple[Entry, Table]]:
    """Yield the entries that can be opened and that suit, each with its table."""
    for entry in entries:
        # What a zip holds beside the data may be anything, such as JSON that describes them.
        with contextlib.suppress(Refusal):
            table = entry.open()
            if suits(table):
                yield entry, table


def _named(entries: Sequence[Entry], layer: str, label: str, argument: str) -> Entry:
    """Return the one entry of a name, which is matched exactly or else in any case."""
    for key in (str, lambda name: name.strip().casefold()):
        matches = [entry for entry in entries if key(layer) in map(key, entry.names)]
        if len(matches) == 1:
            return matches[0]
        if matches:
            names = list_names([entry.names[0] for entry in matches])
            raise Refusal(f"`{argument}` fits {names} in {label}. Give one of those in full.")
    known = [entry.names[0] for entry in entries if entry.names]
    if not known:
        raise Refusal(f"There are no layers in {label}. Leave out `{argument}`.")
    raise Refusal(
        f"`{argument}` is {layer!r}, but {label} holds {list_names(known)}."
        f"{suggestion(layer, known)}"
    )


def list_names(names: Sequence[str]) -> str:
    """Return some names in quotes, and the number of any that are left out."""
    shown = ", ".join(repr(name[:80]) for name in names[:_MAX_NAMES])
    num_left_out = len(names) - _MAX_NAMES
    return f"{shown} and {num_left_out:,} more" if num_left_out > 0 else shown


def suggestion(name: str, known: Sequence[str]) -> str:
    """Return a question that offers the known names nearest to one, or "" if none is near."""
    spellings = {other.casefold(): other for other in known}
    nearest = difflib.get_close_matches(name.casefold(), spellings)
    nearest += [other for other in spellings if name.casefold() in other and other not in nearest]
    offered = " or ".join(repr(spellings[other][:80]) for other in nearest[:3])
    return f" Did you mean {offered}?" if offered else ""
