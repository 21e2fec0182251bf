"""Checking and partitioning a plant, realizations, and parameterizations of controllers."""
