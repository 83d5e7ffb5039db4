"""Markov chains and their diagnostics. Internal: `fit` runs them."""
