"""Plumbing that every layer uses: checks, arrays, warnings, graphs and workers."""
