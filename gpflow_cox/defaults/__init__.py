"""The choices that `LGCP` makes from its data."""
