"""Tables, polygons and rasters in the formats of GIS programs and spreadsheets, but no models."""
