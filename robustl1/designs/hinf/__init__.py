"""H-infinity and H2 synthesis by Riccati equations, in both time bases."""

from robustl1.designs.hinf.synthesis import h2syn, hinfsyn, mixsyn

__all__ = ["h2syn", "hinfsyn", "mixsyn"]
