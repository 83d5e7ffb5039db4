"""
The steps by which `read_events` turns a file into events and a domain.

1. `opening` opens the source as `delimited` text, with `header` and `blocks`, or as one of the
   `layers` of another format. Both give some columns as a `table`.
2. `sources` settles what each axis is read from. Where the user named nothing, `finding` looks for
   the coordinates by their `names`, or for points in cells.
3. `columns` makes coordinates of columns, with `numbers` and `times` to parse the cells. `maps`
   makes them of a geometry or of `point_cells`, and says which are `degrees`.
4. `assembly` runs steps 2 and 3, and `rows` joins the coordinates into points.
5. `systems` settles the coordinate system, and `placement` puts the rows and the `given_window` on
   the model's axes, by a `projection` if one is wanted.
6. `unusable` refuses or leaves out the rows that are missing, outside or `strays`.
7. `rounding` finds the steps to which values are rounded. `windows` chooses the domain, `spans` the
   time that was observed, and `surfaces` reads any rasters onto the domain.
"""
