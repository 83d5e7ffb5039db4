"""The flags of the command, and how they spell the library's arguments."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from .. import __version__

ONE_TYPE_MODELS = ["LGCP", "VBPP", "KroneckerLaplace", "STVB", "VBPPMC", "SGCP"]
MANY_TYPE_MODELS = ["MCPM", "LPPA", "ConvolvedSGCP"]

# The arguments that have a flag of the same name.
_ARGUMENTS_WITH_FLAGS = """columns cycle date_format decimal drop encoding max_iterations
num_samples project seed span spread ties time timezone window"""
# What the command line calls some other arguments, and how it writes some values.
_OTHER_NAMES = {"type_column": "--type", "path": "FILE", "events": "the events", "domain": "window"}
_VALUES = {"True": "", "[date, time]": "DATE TIME", '"all"': "all", '"spread"': "spread"}


def spell_as_flags(message: str) -> str:
    """Return a message of the library with its arguments as flags: `drop=True` becomes --drop."""

    def spell(match: re.Match[str]) -> str:
        name, value = match.groups(default="")
        if name not in _ARGUMENTS_WITH_FLAGS.split():
            return _OTHER_NAMES.get(name, match[0])
        return f"--{name.replace('_', '-')} {_VALUES.get(value, value)}".rstrip()

    message = re.sub(r"(Use|or use|or) gpflow_cox\.models\.", r"\1 --model ", message)
    return re.sub(r"`(\w+)(?:=([^`]+))?`", spell, message)


def parse_arguments(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the options in a command's words. A mistake in them, or --help, ends the program."""
    parser = argparse.ArgumentParser(
        prog="gpflow-cox",
        allow_abbrev=False,
        description="The rate behind a file of events, with its uncertainty.",
        epilog="For example: gpflow-cox fit events.csv --columns x y --out results",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        allow_abbrev=False,
        help="fit a model to a file of events",
        description="Fit a model, and write model.gpcox, rate.png, rate.csv and summary.txt.",
        epilog="The exit status is 2 after a mistake, and 3 if the fit did not converge.",
    )
    _add_fit_flags(fit)
    predict = commands.add_parser(
        "predict",
        allow_abbrev=False,
        help="the rate of a saved model, at your points or on a grid",
        description="Write a CSV of a saved model's rate with its band.",
    )
    _add_predict_flags(predict)

    words = []
    for argument in arguments:
        # argparse would take -8.7,41,-8.5,42 for a flag.
        is_list_of_numbers = re.fullmatch(r"-?[\d.]+(,-?[\d.]+)+", argument)
        words += argument.split(",") if is_list_of_numbers else [argument]
    return parser.parse_args(words)


def _add_fit_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("file", type=Path, metavar="EVENTS", help="CSV, TSV or GeoJSON, gzipped or not")
    add("--columns", nargs="+", metavar="COL", help="the coordinates; GeoJSON needs none")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add(
        "--window",
        nargs="+",
        metavar="W",
        help="where events were looked for: a WKT or GeoJSON file, or XMIN YMIN XMAX YMAX. By "
        "default a box around them, without far strays; 'all' takes those in too",
    )
    add("--time", nargs="+", metavar="COL", help="a last axis: one column, or a date and a time")
    add("--cycle", choices=["day", "week", "year"], help="fold the times into one of these")
    add("--span", nargs=2, metavar=("START", "END"), help="the dates observed, END excluded")
    add("--type", dest="type_column", metavar="COL", help="the events' types: a rate for each")
    add("--project", action="store_true", help="turn longitude and latitude into km")
    add("--spread", action="store_true", help="spread rounded coordinates over their steps")
    add(
        "--model",
        type=_model,
        choices=ONE_TYPE_MODELS + MANY_TYPE_MODELS,
        metavar="NAME",
        help=f"{', '.join(ONE_TYPE_MODELS)}; with --type {', '.join(MANY_TYPE_MODELS)}. By "
        "default LGCP, and with --type one that suits the types",
    )
    add(
        "--ties",
        choices=["auto", "keep", "spread"],
        help="for LGCP: keep tied events where they are, or spread them however few (auto)",
    )
    add("--max-iterations", type=_count, default=2000, metavar="N", help="of the optimiser (2000)")
    add("--num-samples", type=_count, metavar="N", help="of each chain of a sampled model (400)")
    add("--seed", type=int, default=0, help="of the chains and of --spread (0)")
    _add_shared_flags(command)


def _add_predict_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, metavar="MODEL", help="a saved model, or the folder that fit wrote")
    add("file", type=Path, nargs="?", metavar="POINTS", help="like EVENTS; by default a grid")
    add("--columns", nargs="+", metavar="COL", help="if they are named unlike those of the events")
    add("--time", nargs="+", metavar="COL", help="likewise")
    add("--out", type=Path, metavar="FILE", help="by default the standard output")
    _add_shared_flags(command)


def _add_shared_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the file").add_argument
    add("--drop", action="store_true", help="leave out rows without coordinates or outside")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, or unix, or excel")
    add("--timezone", metavar="ZONE", help="that of the local clock, such as Europe/Lisbon")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma, if in doubt")
    add("--encoding", metavar="NAME", help="the code page, such as cp1250, if in doubt")
    add = command.add_argument_group("the results").add_argument
    add("--grid", nargs="+", type=_count, metavar="N", help="the CSV's points on each axis")
    add("--level", type=_level, default=0.9, help="the probability of the CSV's band (0.9)")
    add("--overwrite", action="store_true", help="replace earlier results")
    add("--traceback", action="store_true", help="show where an error arose")


def _model(text: str) -> str:
    """Return the name of the model that is meant, whatever its case and joining marks."""
    names = {name.lower(): name for name in ONE_TYPE_MODELS + MANY_TYPE_MODELS}
    return names.get(re.sub("[-_ ]", "", text.lower()), text)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number of at least 1, not {text!r}")
    return int(text)


def _level(text: str) -> float:
    if not re.fullmatch(r"0?\.\d*[1-9]\d*", text):
        raise argparse.ArgumentTypeError(f"give a probability such as 0.9, not {text!r}")
    return float(text)
