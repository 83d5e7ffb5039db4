"""GeoPackages, each of which holds one or more layers."""

import functools
from collections.abc import Callable

from .features import Features
from .gdal import open_layer, using_gdal
from .stored import Refusal, Scratch, Stored

_KIND = "a GeoPackage"
_NAME = "layers.gpkg"
# Where SQLite keeps the mark of the application, which is "GPKG" or, in old files, "GP10".
_APPLICATION_OFFSET = 68
# The table in which QGIS keeps how it draws the others.
_STYLES = "layer_styles"


def list_layers(file: Stored) -> dict[str, Callable[[], Features]]:
    """Return the names of a GeoPackage's layers, each with a function that opens it."""
    is_marked = file.start(_APPLICATION_OFFSET + 2).endswith(b"GP")
    if not is_marked and file.name.suffix.lower() != ".gpkg":
        raise Refusal(f"{file} is a database, but no GeoPackage. Export the table as CSV.")
    scratch = Scratch()
    path = scratch.place(file, _NAME)
    with using_gdal(str(file), _KIND) as pyogrio:
        names = [name for name, _ in pyogrio.list_layers(path) if name != _STYLES]

    def open_named(name: str) -> Features:
        label = f"{file} (layer {name!r})" if len(names) > 1 else str(file)
        return open_layer(scratch, _NAME, label, _KIND, layer=name)

    return {name: functools.partial(open_named, name) for name in names}
