"""Kronecker algebra, chunked evaluation and the non-uniform FFT. Internal."""
