"""Plumbing that every layer uses: checks, warnings, graphs and workers."""
