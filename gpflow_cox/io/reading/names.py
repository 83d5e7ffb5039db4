"""Recognising the two coordinates of a map by the titles of their columns."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

# What the titles say that the coordinates are.
Kind: TypeAlias = Literal["degrees", "projected", "plain"]

LONGITUDE_NAMES = {"lon", "long", "lng", "longitude"}
LATITUDE_NAMES = {"lat", "latitude"}
# The names of x and y of each kind, from the kind that is preferred.
USUAL_NAMES: dict[Kind, tuple[str, str]] = {
    "degrees": ("longitude", "latitude"),
    "projected": ("easting", "northing"),
    "plain": ("x", "y"),
}

# The spellings of those names, in lower case and without accents. Longer ones come first.
_SPELLINGS: dict[Kind, tuple[str, str]] = {
    "degrees": (
        "longt?itud(?:ine|e)?|la?e?ngengrad|lengtegraad|долгота|经度|経度|經度|경도|long|lon|lng",
        "latt?itud(?:ine|e)?|breitengrad|breedtegraad|широта|纬度|緯度|위도|lat",
    ),
    "projected": (
        "eastings?|rechtswert|ostwert|east|utme|este",
        "northings?|hochwert|nordwert|north|utmn|norte",
    ),
    "plain": ("x", "y"),
}
# Words that may stand beside a name without making it that of another place.
_NEUTRAL = re.compile(
    r"(?:coord(?:inates?|enadas?|onnees?|s)?|koord(?:inaten?)?|coor|point|pos(?:ition)?|loc(?:ation)?"
    r"|geo(?:metry|m)?|decimal|dec|degrees?|deg|dd|gps|wgs(?:19)?(?:84)?|nad(?:27|83)|etrs(?:89)?"
    r"|utm|osgr|osgb|bng|epsg|\d{4,5}|map|grid|cd|num|k?m|ft)*"
)
# Words that show a column to describe a coordinate, and to be none.
_DESCRIBING = re.compile(
    r"err|accura|precis|uncert|sigma|std|delta|offset|veloc|speed|^(min|max|d)$"
)
_BRACKETS = r"[(\[][^()\[\]]*[)\]]"
# Longer titles are sentences.
_MAX_TITLE_LENGTH = 80


class Name(NamedTuple):
    """
    One reading of a title as the name of a coordinate.

    :ivar axis: 0 for x or longitude, and 1 for y or latitude.
    :ivar qualifier: the rest of the title, such as "pickup", unless that is neutral.
    """

    kind: Kind
    axis: int
    qualifier: str


class Pair(NamedTuple):
    """
    Two columns whose titles name an x and its y.

    :ivar length: the letters in the title of x, of which the plainest has fewest.
    """

    positions: tuple[int, int]
    kind: Kind
    qualifier: str
    length: int


def read_name(title: str) -> Name | None:
    """Return the coordinate that a title names, if any."""
    if len(title) > _MAX_TITLE_LENGTH:
        return None
    words = _words(re.sub(_BRACKETS, " ", title))
    letters = "".join(words)
    for kind, spellings in _SPELLINGS.items():
        for axis, spelling in enumerate(spellings):
            for match in reversed(list(re.finditer(spelling, letters))):
                rest = letters[: match.start()] + letters[match.end() :]
                if kind != "plain" and "xy"[axis] in words:
                    rest = rest.replace("xy"[axis], "", 1)
                if _NEUTRAL.fullmatch(rest):
                    return Name(kind, axis, "")
                # Within a longer word, a name may be there by chance, as in "max" or "plate".
                is_distinct = match[0] in words or len(match[0]) > 5
                if is_distinct or (kind == "degrees" and letters.endswith(match[0])):
                    return None if _DESCRIBING.search(rest) else Name(kind, axis, rest)
    return None


def find_pairs(titles: Sequence[str]) -> list[Pair]:
    """Return the pairs of coordinates among some titles."""
    groups: dict[tuple[Kind, str], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    lengths = [len("".join(_words(title[:_MAX_TITLE_LENGTH]))) for title in titles]
    for position in sorted(range(len(titles)), key=lengths.__getitem__):
        name = read_name(titles[position])
        if name is not None:
            groups[name.kind, name.qualifier][name.axis].append(position)
    return [
        Pair((x, y), kind, qualifier, lengths[x])
        for (kind, qualifier), (xs, ys) in groups.items()
        for x, y in zip(xs, ys, strict=False)
    ]


def order_in_title(title: str) -> Name | None:
    """Return the first of two coordinates that one title names, as "Lat/Long" does, if it does."""
    letters = "".join(_words(title[:_MAX_TITLE_LENGTH]))
    for kind, (x, y) in _SPELLINGS.items():
        for axis, both in enumerate([f"(?:{x})(?:and)?(?:{y})", f"(?:{y})(?:and)?(?:{x})"]):
            if re.search(both, letters):
                return Name(kind, axis, "")
    return None


def _words(title: str) -> list[str]:
    """Return the words and numbers of a title, in lower case and without Latin accents."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", title))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", bare)
    return re.findall(r"[^\W\d_]+|\d+", unicodedata.normalize("NFC", spaced).casefold())
