"""Kronecker algebra, evaluation at points and the non-uniform FFT. Internal."""
