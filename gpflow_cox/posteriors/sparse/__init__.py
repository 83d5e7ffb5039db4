"""Variational posteriors on inducing variables."""
