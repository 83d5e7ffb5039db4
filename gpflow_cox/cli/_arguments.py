"""The flags of the command."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from .. import __version__

ONE_TYPE_MODELS = ["LGCP", "VBPP", "KroneckerLaplace", "STVB", "VBPPMC", "SGCP"]
MANY_TYPE_MODELS = ["MCPM", "LPPA", "ConvolvedSGCP"]

_AddFlag = Callable[..., argparse.Action]


def parse_arguments(arguments: Sequence[str]) -> argparse.Namespace:
    """Return the options in a command's words. A mistake in them, or --help, ends the program."""
    parser = argparse.ArgumentParser(
        prog="gpflow-cox",
        allow_abbrev=False,
        description="The rate behind a file of events, with its uncertainty.",
        epilog="For example: gpflow-cox fit events.csv --out results",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        allow_abbrev=False,
        help="fit a model to a file of events",
        description="Fit a model, and write a report, a picture, files for a GIS, tables and the "
        "model. Without --columns it finds the coordinates, projects degrees, leaves out rows that "
        "have no place or lie far from the rest, and says so.",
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
    add(
        "file",
        type=Path,
        metavar="EVENTS",
        help="CSV, TSV, xlsx, Parquet, GeoJSON, a shapefile or a GeoPackage, zipped or not",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add("--columns", nargs="+", metavar="COL", help="the coordinates, x first; by default found")
    add("--time", nargs="+", metavar="COL", help="a last axis: one column, or a date and a time")
    add("--cycle", choices=["day", "week", "year"], help="fold the times into one of these")
    add("--span", nargs=2, metavar=("START", "END"), help="the dates observed, END excluded")
    add("--type", dest="type_column", metavar="COL", help="the events' types: a rate for each")
    add(
        "--project",
        action=argparse.BooleanOptionalAction,
        help="turn longitude and latitude into km, as is done without --columns",
    )
    add("--spread", action="store_true", help="spread rounded coordinates over their steps")

    add = command.add_argument_group("where events were looked for").add_argument
    add(
        "--window",
        nargs="+",
        metavar="W",
        help="a file of polygons, or XMIN YMIN XMAX YMAX. By default a box around the events, "
        "without far strays; 'all' takes those in too",
    )
    _add_choice_of_features(add, "--window")
    add("--exposure", type=Path, metavar="TIF", help="a known multiplier, such as effort")
    add("--population", type=Path, metavar="TIF", help="in its place, the people in each pixel")

    add = command.add_argument_group("the model").add_argument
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
    add(
        "--covariate",
        type=_named_file,
        nargs="+",
        action="extend",
        metavar="[NAME=]TIF",
        help="rasters with a linear effect on the log of the rate",
    )
    add("--cells", nargs="+", type=_count, metavar="N", help="the model's cells on each axis")
    add("--max-iterations", type=_count, default=2000, metavar="N", help="of the optimiser (2000)")
    add("--num-samples", type=_count, metavar="N", help="of each chain of a sampled model (400)")
    add("--seed", type=_seed, default=0, help="of all that is drawn at random (0)")

    add = _add_shared_flags(command)
    add(
        "--threshold",
        type=_rate,
        metavar="RATE",
        help="that of hot spots, in the unit of rate.csv; by default twice the average",
    )
    add("--districts", type=Path, metavar="FILE", help="polygons, for a table of their counts")
    _add_choice_of_features(add, "--districts")
    add(
        "--landmarks",
        type=_named_file,
        nargs="+",
        action="extend",
        metavar="[LABEL=]FILE",
        help="points to mark on the maps",
    )
    add("--street-map", action="store_true", help="put the report's map on streets, from the web")


def _add_choice_of_features(add: _AddFlag, flag: str) -> None:
    add(f"{flag}-layer", metavar="NAME", help="its layer, if the file has several")
    add(
        f"{flag}-where",
        type=_condition,
        nargs="+",
        action="extend",
        metavar="COL=VALUE",
        help="only its features with such a value",
    )


def _add_predict_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", type=Path, metavar="MODEL", help="a saved model, or the folder that fit wrote")
    add("file", type=Path, nargs="?", metavar="POINTS", help="like EVENTS; by default a grid")
    add("--columns", nargs="+", metavar="COL", help="if they are named unlike those of the events")
    add("--time", nargs="+", metavar="COL", help="likewise")
    add("--out", type=Path, metavar="FILE", help="by default the standard output")
    _add_shared_flags(command)


def _add_shared_flags(command: argparse.ArgumentParser) -> _AddFlag:
    """Add the flags of both commands, and return what adds a further one on the results."""
    add = command.add_argument_group("reading the file").add_argument
    add("--drop", action="store_true", help="leave out rows without coordinates or outside")
    add("--crs", help="the coordinate system, such as EPSG:27700, if the file lacks one; or none")
    add("--layer", "--sheet", metavar="NAME", help="the layer or sheet, if there are several")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, or unix, or excel")
    add("--timezone", metavar="ZONE", help="that of the local clock, such as Europe/Lisbon")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma, if in doubt")
    add("--encoding", metavar="NAME", help="the code page, such as cp1250, if in doubt")
    add = command.add_argument_group("the results").add_argument
    add("--grid", nargs="+", type=_count, metavar="N", help="the CSV's points on each axis")
    add("--level", type=_level, default=0.9, help="the probability of the bands (0.9)")
    add("--overwrite", action="store_true", help="replace earlier results")
    add("--traceback", action="store_true", help="show where an error arose")
    return add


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


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number of at least 0, not {text!r}")
    return int(text)


def _rate(text: str) -> float:
    try:
        rate = float(text)
    except ValueError:
        rate = math.nan
    if not 0 < rate < math.inf:
        raise argparse.ArgumentTypeError(f"give a rate above 0, such as 2.5, not {text!r}")
    return rate


def _condition(text: str) -> tuple[str, str]:
    """Return the column and the value in COLUMN=VALUE."""
    column, sign, value = text.partition("=")
    if not column or not sign:
        raise argparse.ArgumentTypeError(
            f"give a column and its value, as in name=Leeds, not {text!r}"
        )
    return column, value


def _named_file(text: str) -> tuple[str, Path]:
    """Return the name and the path in NAME=FILE. A file alone is named after itself."""
    name, sign, path = text.partition("=")
    if not sign or Path(text).exists():
        return Path(text).stem, Path(text)
    return name, Path(path)
