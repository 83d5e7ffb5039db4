"""
Posteriors over a rate, and the algebra behind them. Internal.

`base` is the interface that every model answers. `sparse` works on inducing variables, `laplace`
on a grid, and `mixing` shares latent functions among many types of event.
"""
