"""Making and writing the results of `fit`."""

import argparse
import functools
import io
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
import xarray as xr

from .._core.checks import Array
from ..domains.maps import is_map, off_map
from ..evaluation.districts import district_counts
from ..evaluation.grids import predict_grid
from ..evaluation.high_rates import hot_spots_on
from ..io.gis.geojson import to_geojson
from ..io.gis.geotiff import to_geotiff
from ..io.reading.systems import system_of
from ..models import CoxProcess
from ..plotting.overview import draw_overview
from ..report.page import render_report
from ..training.fitting import FitResult
from . import _folder, _summary, _tables
from ._inputs import Inputs, input_files
from ._progress import step
from ._spelling import spell_as_flags


@dataclass
class Results:
    """A finished fit, and the files that are made of it."""

    options: argparse.Namespace
    inputs: Inputs
    model: CoxProcess
    fit: FitResult

    def write(self, folder: _folder.Folder) -> None:
        """Write all the files that can be made, print the summary, and then raise any failure."""
        makers: dict[str, Callable[[], bytes]] = {
            _folder.RATES: lambda: _tables.to_csv(self._rates),
            _folder.PICTURE: self._picture,
            _folder.RASTER: lambda: to_geotiff(self._grid),
            _folder.HOT_SPOTS: self._hot_spots_geojson,
            _folder.DISTRICTS: self._districts_csv,
            _folder.REPORT: self._report,
            _folder.SUMMARY: lambda: self._summary.encode(),
        }
        names = self.inputs.file_names()
        failures: dict[str, Exception] = {}
        for name, make in makers.items():
            if name not in names:
                continue
            try:
                with step(f"Writing {name}"):
                    _folder.write(folder.path / name, make())
            except Exception as error:
                if self.options.traceback:
                    raise
                failures[name] = error
        if failures:
            first = next(iter(failures.values()))
            raise OSError(
                f"Could not make {', '.join(failures)}: {str(first) or type(first).__name__} The "
                f"fit is kept in {folder.path}. Run the command again, and it goes on from there."
            )
        folder.finish()
        print(self._summary)
        print(f"Wrote {', '.join(names[:-1])} and {names[-1]} to {folder.path}")
        sys.stdout.flush()

    @functools.cached_property
    def _rates(self) -> pd.DataFrame:
        points = _tables.grid_points(self.model, self.inputs.grid)
        return _tables.rate_table(self.model, points, self.options.level)

    @functools.cached_property
    def _grid(self) -> xr.Dataset:
        return predict_grid(self.model, level=self.options.level, threshold=self.options.threshold)

    @functools.cached_property
    def _hot_spots(self) -> pd.DataFrame | None:
        return hot_spots_on(self._grid, self.model) if is_map(self.model.domain) else None

    @functools.cached_property
    def _districts(self) -> pd.DataFrame | None:
        """The counts of `district_counts`, indexed by the position of the district."""
        if self.inputs.districts is None:
            return None
        shapes = self.inputs.districts.shapes
        level = self.options.level
        return district_counts(self.model, shapes, level=level, seed=self.options.seed)

    @functools.cached_property
    def _summary(self) -> str:
        lines = [
            f"{self.options.file.name}: {self._describe_data()}",
            "",
            spell_as_flags(f"{type(self.model).__name__}: {self.fit}"),
            *_summary.describe_rate(self.model, self._rates),
            *self._describe_inputs(),
            *_summary.describe_hot_spots(self._hot_spots, self._grid),
            "",
            *_summary.describe_files(self.inputs.file_names(), self.model.domain),
        ]
        return "\n".join(lines) + "\n"

    def _describe_data(self) -> str:
        return "\n".join(map(self._reword, str(self.inputs.table).splitlines()))

    def _reword(self, note: str) -> str:
        """Return a note with flags, and without the folders of files, for it to be handed on."""
        for path in input_files(self.options):
            note = note.replace(str(path), path.name)
        return spell_as_flags(note)

    def _describe_inputs(self) -> list[str]:
        """Return sentences on the window, the exposure and the covariates."""
        return _summary.describe_inputs(self.options, self.model)

    def _picture(self) -> bytes:
        figure = draw_overview(
            self.model, title=self.options.file.name, landmarks=self.inputs.landmarks
        )
        file = io.BytesIO()
        figure.savefig(file, format="png")
        return file.getvalue()

    def _hot_spots_geojson(self) -> bytes:
        """Return the hot spots in the system that the file of events has."""
        assert self._hot_spots is not None
        domain = self.model.domain
        shapes = list(self._hot_spots["geometry"])
        system = None if domain.crs is None else system_of(list(domain.axes))
        if system is not None:
            shapes = [off_map(shape, domain, system) for shape in shapes]
        return to_geojson(shapes, self._hot_spots.drop(columns="geometry"), system)

    def _districts_csv(self) -> bytes:
        """Return each district's attributes, followed by its counts."""
        assert self._districts is not None and self.inputs.districts is not None
        attributes = self.inputs.districts.attributes.iloc[self._districts.index]
        counts = self._districts.set_axis(attributes.index)
        attributes = attributes.rename(columns={name: f"{name}_in_file" for name in counts})
        table = pd.concat([attributes, counts.round(4)], axis=1)
        table.insert(0, "feature", table.index, allow_duplicates=True)
        return _tables.to_csv(table)

    def _report(self) -> bytes:
        districts = None
        if self._districts is not None and self.inputs.districts is not None:
            shapes, attributes = self.inputs.districts
            districts = self._districts[self._districts["share_in_window"] > 0]
            districts = districts.assign(
                name=_names_of(attributes)[districts.index], geometry=shapes[districts.index]
            )
        notes = [*self.inputs.table.notes, *self.fit.notes]
        page = render_report(
            self.model,
            self.fit,
            self._grid,
            title=self.options.file.name,
            notes=[*map(self._reword, notes), *self._describe_inputs()],
            warnings=list(map(spell_as_flags, self.fit.warnings)),
            hot_spots=self._hot_spots,
            districts=districts,
            landmarks=self.inputs.landmarks,
            street_map=self.options.street_map,
        )
        return page.encode()


def _names_of(attributes: pd.DataFrame) -> Array:
    """Return a name [K] for each district: from the column that best tells them apart in words."""

    def merit(title: str) -> tuple[bool, bool, int]:
        column = attributes[title]
        is_varied = column.nunique() > len(column) / 2
        return is_varied, bool(re.search(r"name|nm$|nom", title, re.IGNORECASE)), column.nunique()

    titles = [title for title, column in attributes.items() if column.dtype.kind == "O"]
    numbered = pd.Series([f"feature {number}" for number in attributes.index], attributes.index)
    names = attributes[max(titles, key=merit)] if titles else numbered
    return names.astype(object).fillna(numbered).astype(str).to_numpy(object)
