"""Decoding the whole text of a GeoJSON or WKT file."""

import json

from .stored import Refusal, reading


def decode(data: bytes, encoding: str | None, label: str) -> tuple[str, tuple[str, ...]]:
    """Return the text in some bytes, and a caution if their encoding was guessed."""
    with reading(label, "text"):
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
                    f"{label} is not all in {known} ({error}). Check `encoding`, or save it as "
                    "UTF-8."
                ) from None
            text = data.decode("cp1252", "backslashreplace")
            cautions = (f"{label} is not in UTF-8, and was read as cp1252 (Western European).",)
        return text.lstrip("\ufeff").rstrip("\x00\x1a"), cautions
