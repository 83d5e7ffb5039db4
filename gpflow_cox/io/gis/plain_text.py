"""The whole text of a GeoJSON or WKT file."""

import json

from .. import limits
from .stored import Refusal, Stored, chunks, reading


def read_whole(file: Stored, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    """Return the text of a file, and a caution if its encoding was guessed."""
    # The first pass refuses a file that is too large before it takes any memory.
    for _ in chunks(file, limits.MAX_JSON_BYTES):
        pass
    with reading(str(file), "text"):
        data = b"".join(chunks(file, limits.MAX_JSON_BYTES))
        marked = json.detect_encoding(data)
        known = encoding if marked == "utf-8" else marked
        cautions: tuple[str, ...] = ()
        try:
            text = data.decode(known or "utf-8")
        except (LookupError, TypeError):
            raise Refusal(
                f'`encoding` must be a name such as "utf-8" or "cp1250"; got {encoding!r}.'
            ) from None
        except UnicodeError as error:
            if known:
                raise Refusal(
                    f"{file} is not all in {known} ({error}). Check `encoding`, or save it as "
                    "UTF-8."
                ) from None
            text = data.decode("cp1252", "backslashreplace")
            cautions = (f"{file} is not in UTF-8, and was read as cp1252 (Western European).",)
        return text.lstrip("\ufeff").rstrip("\x00\x1a"), cautions
