"""
The Markov chain of the sigmoidal Cox process, whose state includes the thinned events.

The method is that of Adams, Murray and MacKay (2009), as chapter 2 of Gunter's thesis (2017) states
and extends it. Equation numbers in this folder are the thesis's. Start with `sampler`.

These words are used throughout:

- An *output* is one of the kernel's functions. Each of the P types has one, and a convolved process
  has further ones for its latent functions.
- A *row* [D + 1] is a point, followed by the number of an output.
- The *logit* is f + β, so that the rate is λ* σ(logit).
- θ holds the unconstrained values of the kernel's parameters, side by side.
"""
