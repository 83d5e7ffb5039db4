"""Posteriors of many types whose rates mix the same latent functions."""
