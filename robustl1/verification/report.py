"""What `verify` returns."""

from dataclasses import dataclass, replace
from typing import Literal

from robustl1.specifications.table import aligned

Verdict = Literal["proved", "refuted", "undecided", "not covered"]

# A margin is proved as a limit on a gain, which is what its row shows.
_GAINS = {
    "DiskMargin": "For a disk margin, the numbers are its inverse.",
    "DelayMargin": "For a delay margin, the numbers are a gain that must stay below 1.",
}


@dataclass(frozen=True)
class Claim:
    """One statement of a result, and what `verify` made of it.

    Attributes
    ----------
    name : str
        ``"stability"``, ``"gamma"``, a limit as it was written, or another field of the result.
    status : {"proved", "refuted", "undecided", "not covered"}
        ``"undecided"`` if a proof was tried and neither it nor a refutation came off, as when the
        time ran out. ``"not covered"`` if none was tried.
    bound : float or None
        What the value is claimed not to exceed. For a limit, it includes the design's allowance
        for rounding.
    enclosure : (float, float) or None
        The exact value lies between these. They are narrowed only until they decide the claim.
        For the stability of a discrete loop, the value is the spectral radius.
    note : str
        Why the claim is not decided, if it is not.

    Examples
    --------
    >>> import robustl1 as rl
    >>> result = rl.L1Design(rl.examples.multiblock()).solve()
    >>> claim = rl.verify(result)["gamma"]
    >>> claim.status, claim.enclosure[1] <= claim.bound == result.gamma
    ('proved', True)
    """

    name: str
    status: Verdict
    bound: float | None = None
    enclosure: tuple[float, float] | None = None
    note: str = ""


@dataclass(frozen=True, repr=False)
class Verification:
    """The report of `verify`. It is true if every claim that was tried is proved.

    It prints as a table, and ``report[name]`` is the first claim of that name.

    Attributes
    ----------
    claims : tuple of Claim
        Stability, ``gamma``, the limits, and then whatever else the result states.

    Examples
    --------
    >>> import robustl1 as rl
    >>> report = rl.verify(rl.L1Design(rl.examples.multiblock()).solve())
    >>> bool(report), report["stability"].status, report.not_covered
    (True, 'proved', ('lower_bound',))
    """

    claims: tuple[Claim, ...]

    @property
    def not_covered(self) -> tuple[str, ...]:
        """The names of the claims that were not tried."""
        return tuple(claim.name for claim in self.claims if claim.status == "not covered")

    def __bool__(self) -> bool:
        return all(claim.status in ("proved", "not covered") for claim in self.claims)

    def __getitem__(self, name: str) -> Claim:
        for claim in self.claims:
            if claim.name == name:
                return claim
        raise KeyError(f"No claim is called {name!r}. Choose from {[c.name for c in self.claims]}.")

    def _by_plant(self) -> dict[str, list[Claim]]:
        """The claims under their own names, for the result's plant ``""`` and for each other."""
        groups: dict[str, list[Claim]] = {"": []}
        for claim in self.claims:
            name, _, plant = claim.name.partition(" at ")
            if name not in (each.name for each in groups[""]):
                name, plant = claim.name, ""
            groups.setdefault(plant, []).append(replace(claim, name=name))
        return groups

    def __repr__(self) -> str:
        cells, groups = [["claim", "status", "at most", "exact value"]], self._by_plant()
        # Further plants get a row for each claim that is not proved, and one line for the rest.
        further = [c for c in self.claims if c not in groups[""] and c.status != "proved"]
        for claim in groups.pop("") + further:
            bound = "" if claim.bound is None else f"{claim.bound:.12g}"
            value = "[{:.12g}, {:.12g}]".format(*claim.enclosure) if claim.enclosure else ""
            cells.append([claim.name, claim.status, bound, f"{value}  {claim.note}".strip()])
        alike = [at for at, claims in groups.items() if all(c.status == "proved" for c in claims)]
        refuted = any(claim.status == "refuted" for claim in self.claims)
        title = "proved" if self else "REFUTED" if refuted else "undecided"
        lines = (f"  {line}" for line in aligned(cells).splitlines())
        notes = [f"  proved too at {at}" for at in alike]
        notes += [f"  {text}" for name, text in _GAINS.items() if any(name in c[0] for c in cells)]
        return "\n".join([f"Verification: {title}", *lines, *notes])
