"""The report as one page of HTML, which holds all that it needs."""

import base64
import hashlib
import importlib.resources
from collections.abc import Mapping, Sequence

import jinja2
import numpy as np
import pandas as pd
import xarray as xr

from .. import __version__
from .._core.checks import Array
from ..models import CoxProcess
from ..training.fitting import FitResult
from . import charts, maps, sentences, tables, words
from .subject import Subject
from .view import SIZE


def render_report(
    model: CoxProcess,
    result: FitResult,
    grid: xr.Dataset,
    *,
    title: str,
    notes: Sequence[str] = (),
    warnings: Sequence[str] = (),
    hot_spots: pd.DataFrame | None = None,
    districts: pd.DataFrame | None = None,
    landmarks: Mapping[str, Array] | None = None,
    street_map: bool = False,
) -> str:
    """
    Return the HTML of a report on a fitted model. It holds none of the events.

    All shapes, areas and rates are given in the domain's coordinates and the model's units.

    :param grid: the result of `predict_grid` for the whole window.
    :param notes: sentences on the data, and on what was assumed or left out.
    :param warnings: the fit's warnings. These are shown, and not those of `result`.
    :param hot_spots: has the columns geometry, area, peak and expected, `type` if there are types,
        and one for each later dimension of `grid`. The most important come first.
    :param districts: has the columns name, geometry, share_in_window, observed, expected, lower
        and upper, and `type` if there are types.
    :param landmarks: the points [n, 2] that are marked with each label.
    :param street_map: whether the page fetches OpenStreetMap's tiles when it is opened.
    """
    points = {str(name): np.reshape(value, (-1, 2)) for name, value in (landmarks or {}).items()}
    subject = Subject(model, grid, hot_spots, districts, points)
    has_map = model.domain.dim > 1
    rate_map = maps.make_map(subject, street_map=street_map) if has_map else None
    totals = charts.total_charts(subject)
    styles = [_asset("report.css")]
    scripts = [_asset("charts.js")]
    if has_map:
        styles.insert(0, _asset("leaflet/leaflet.css"))
        scripts += [_asset("leaflet/leaflet.js"), _asset("map.js")]
    has_tiles = rate_map is not None and rate_map.has_tiles

    page = _templates().get_template("page.html")
    html = page.render(
        title=title,
        subject=subject,
        converged=result.converged,
        notes=notes,
        warnings=warnings,
        findings=sentences.findings(subject, totals),
        checks=sentences.checks(subject, result, warnings),
        threshold=sentences.threshold_words(subject),
        map=rate_map,
        residuals=maps.make_residual_map(subject) if has_map else None,
        lacks_street_map=street_map and has_map and not has_tiles,
        curves=[] if has_map else charts.rate_charts(subject),
        totals=totals,
        hot_spots=tables.hot_spot_table(subject),
        districts=tables.district_table(subject),
        types=tables.type_table(subject),
        model_name=type(model).__name__,
        version=__version__,
        styles=styles,
        scripts=scripts,
        policy=_security_policy(styles, scripts, has_tiles=has_tiles),
        leaflet_licence=_asset("leaflet/LICENSE"),
    )
    # A file's name can hold bytes that are no text, and then could not be written as UTF-8.
    return html.encode(errors="replace").decode()


def _asset(name: str) -> str:
    return (importlib.resources.files(__package__) / "assets" / name).read_text("utf-8")


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FunctionLoader(_asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["percent"] = words.percent
    templates.filters["along"] = lambda share: f"{100 * share:.3f}%"
    templates.globals["SIZE"] = SIZE
    templates.policies["json.dumps_kwargs"] = {"allow_nan": False, "separators": (",", ":")}
    return templates


def _security_policy(styles: list[str], scripts: list[str], *, has_tiles: bool) -> str:
    """Return a policy under which a browser runs only this code, and fetches only any tiles."""

    def hashes(texts: list[str]) -> str:
        digests = [hashlib.sha256(text.encode()).digest() for text in texts]
        return " ".join(f"'sha256-{base64.b64encode(digest).decode()}'" for digest in digests)

    images = f"data: {maps.TILE_SERVER}" if has_tiles else "data:"
    return (
        f"default-src 'none'; base-uri 'none'; form-action 'none'; img-src {images}; "
        f"style-src {hashes(styles)}; script-src {hashes(scripts)}"
    )
