"""
Linear algebra that knows nothing of models. It is internal.

- `kronecker`, `toeplitz`: products with structured matrices that are never formed.
- `cg`, `logdet`: solves with such matrices, and their log-determinants.
- `orthonormal`, `inverse`: dense factorisations with quick gradients.
- `points`, `nufft`, `tiled_nufft`, `chunks`: functions at many points, quickly, in bounded memory.
- `filters`: short filters along the axes of a grid.
"""
