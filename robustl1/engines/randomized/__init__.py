"""The search for a low mean cost among H-infinity controllers."""
