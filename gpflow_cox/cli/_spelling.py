"""The library's messages, reworded for someone who has only flags."""

import ast
import re
import shlex

# The arguments that have a flag of the same name.
_ARGUMENTS_WITH_FLAGS = """columns crs cycle date_format decimal districts districts_layer
districts_where drop encoding exposure landmarks layer level max_iterations num_samples population
project seed span spread threshold ties time timezone window window_layer window_where"""
# The flags of other arguments.
_OTHER_FLAGS = {"type_column": "--type", "grid_shape": "--cells", "covariates": "--covariate"}
# What the command line calls some arguments that have no flag.
_OTHER_NAMES = {
    "path": "FILE",
    "events": "the events",
    "domain": "window",
    "geometry": "The polygon",
    "MODEL": "MODEL",
    "POINTS": "POINTS",
}
# Advice that names no argument, or several, with what takes its place.
_REWORDINGS = {
    r"Use gpflow_cox\.models\.LGCP on each type alone": (
        "Fit each type from a file of its own, without --type, by the default model"
    ),
    r"(Use|or use|or) (?:gpflow_cox\.models\.)?(?=LGCP|STVB|VBPP|KroneckerLaplace)": r"\1 --model ",
    r"`(--[a-z-]+)`": r"\1",
    r"Fit again to go on\.": "Raise it.",
    r" The model holds (the best state found|its draws)\.": r" The results are from \1.",
    r"`kernel`, `mean_function` or (?=`grid_shape`)": "",
    r"Pass a wider `max_rate_prior`, such as .*?, or use": "Use",
    r"repair it with shapely\.make_valid": "repair it in a GIS",
    r"`covariates\[(.+?)\]`": r"The covariate \1",
    r"as in \[x_min, y_min, x_max, y_max\]": "as in XMIN YMIN XMAX YMAX",
    r"Give \[x_min, y_min, x_max, y_max\]": "Give XMIN YMIN XMAX YMAX",
}
_ARGUMENT = r"`(\w+)(?:=([^`]+))?`"
_BETWEEN_SENTENCES = r"(?<=[.?])( +|\n)(?=[A-Z`-])"


def spell_as_flags(message: str) -> str:
    """
    Return a message with its arguments as flags: `drop=True` becomes --drop.

    Later sentences that advise what only Python can do are left out.
    """
    for pattern, replacement in _REWORDINGS.items():
        message = re.sub(pattern, replacement, message)
    first, *rest = re.split(_BETWEEN_SENTENCES, re.sub(_ARGUMENT, _spell, message))
    pairs = zip(rest[::2], rest[1::2], strict=True)
    kept = [gap + sentence for gap, sentence in pairs if not re.search(_ARGUMENT, sentence)]
    return re.sub(_ARGUMENT, r"\1", first) + "".join(kept)


def _spell(match: re.Match[str]) -> str:
    """Return an argument as a flag with its words, or unchanged if the command has none for it."""
    name, value = match.groups(default="")
    if name in _ARGUMENTS_WITH_FLAGS.split():
        return f"--{name.replace('_', '-')} {_as_words(value)}".rstrip()
    if name in _OTHER_FLAGS:
        return f"{_OTHER_FLAGS[name]} {_as_words(value)}".rstrip()
    return _OTHER_NAMES.get(name, match[0])


def _as_words(value: str) -> str:
    """Return a value in Python's notation as the words that a shell passes after a flag."""
    try:
        parsed = ast.literal_eval(value)
    except (SyntaxError, ValueError):
        # These are placeholders, as in [date, time].
        return " ".join(re.findall(r"\w+", value)).upper()
    if parsed is True:
        return ""
    return shlex.join(map(str, parsed if isinstance(parsed, list | tuple) else [parsed]))
