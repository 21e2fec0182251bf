"""Linear programs in the polynomials of a controller."""
