"""
Posteriors of many types whose rates mix the same latent functions.

`rates` makes the predictions of both such models. `LPPA` gives it the functions in `topics`, and
`MCPM` those in `cells`. The other files hold the variational posteriors.
"""
