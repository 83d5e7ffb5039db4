"""
The Markov chains of the sampled models, and predictions from their draws. `fit` runs them.

`sparse_hmc` samples `VBPPMC`, and `thinning` samples `SGCP` and `ConvolvedSGCP`. Both store their
draws in `chains`, and are judged by `diagnostics`. Internal.
"""
