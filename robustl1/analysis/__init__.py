"""Norms and robustness measures of a given loop. They verify designs, so use no solver."""
