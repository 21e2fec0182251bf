"""Branch and bound over the scalings of structured uncertainty."""
