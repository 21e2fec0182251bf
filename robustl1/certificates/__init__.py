"""From a dual solution to a proved lower bound."""
