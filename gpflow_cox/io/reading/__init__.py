"""
The steps by which `read_events` turns a file into events and a domain.

1. `text` decodes the bytes, and `table` cuts the wanted columns out of the text.
2. `columns` makes coordinates of them, with `numbers` and `times` to parse the cells.
3. `rows` runs those steps, and joins the coordinates into points.
4. `projection` turns degrees into km, and `rounding` finds the steps to which values are rounded.
5. `windows` chooses the domain, and `spans` the time that was observed.
"""
