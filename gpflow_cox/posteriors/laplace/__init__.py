"""Laplace's approximation on a grid with a Kronecker prior (Flaxman et al. 2015)."""
