"""The designs: each states a problem, solves it, and verifies the answer."""
