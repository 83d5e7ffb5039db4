"""The Gaussian posteriors that the square-link models share. Internal."""
