"""
The page report.html, for a reader who knows no statistics.

`page` fills the templates in assets/ with what the other modules make of a `subject.Subject`:
`sentences`, `tables`, `charts` and `maps`. A map is made of `frames`, laid out by a `view`.
"""
