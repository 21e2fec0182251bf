"""How a given loop stands up to structured time-varying or nonlinear uncertainty."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robustl1.analysis import perron, perturbation
from robustl1.analysis.between_samples import PeakBounds
from robustl1.analysis.l1 import loop_norms
from robustl1.analysis.perron import BlockLayout
from robustl1.analysis.perturbation import Perturbation
from robustl1.analysis.sampled_uncertainty import REPORT_ACCURACY, SampledUncertainty
from robustl1.errors import OptionError, PlantError
from robustl1.models.channels import (
    check_uncertain_plant,
    describe_blocks,
    model_blocks,
    scaling_names,
)
from robustl1.models.model import UncertainModel
from robustl1.models.nominal import nominal_system
from robustl1.runtime import options
from robustl1.runtime.text import summary_text
from robustl1.systems.blocks import (
    Block,
    DynamicBlock,
    PerformanceBlock,
    RealParameter,
    Structure,
    check_blocks,
)
from robustl1.systems.convert import (
    common_time_base,
    is_discrete,
    realize,
    realize_exactly,
    to_statespace,
)
from robustl1.systems.generalized import PackedSystem
from robustl1.systems.lifting import Parts
from robustl1.systems.plant import Plant, check_plant
from robustl1.systems.realization import Array, Realization

# A perturbation must exceed the margin by this factor to be sure to destabilize.
_BEYOND = 1 + 1e-7
_NOT_SAMPLED = "between_samples=True needs a continuous plant and a discrete controller=."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Robustness:
    """What `robustness` found. Norms and gains are rounded up, and the margin down.

    Attributes
    ----------
    blocks : tuple
        The blocks, as checked.
    channel_norms : ndarray
        The l1 norm of every channel of the loop.
    block_norms : ndarray
        The square matrix that decides robustness: the critical row of each block, with the
        norms added over the inputs of each block. For scalar blocks it is ``channel_norms``.
    spectral_radius : float
        The spectral radius of ``block_norms``. It is below 1 exactly if the loop is robustly
        stable and the worst-case gain, if there is a performance block, is below 1.
    scalings : ndarray
        One positive ``d`` a block, the last being 1, with ``|D^-1 loop D|_1 = spectral_radius``.
        A repeated real parameter has one a repeat.
    stability_margin : float
        The loop is stable for all uncertainty of smaller gain, and for no larger one.
    nominal_gain, worst_case_gain : float or None
        The peak gain of the performance block without uncertainty, and its supremum over the
        uncertainty: ``inf`` without robust stability. ``None`` without a performance block.
    exact : bool
        False if a `RealParameter` or `ultidyn` was covered conservatively. A passed test is still
        a guarantee, but a failed one proves nothing.

    Examples
    --------
    >>> import robustl1 as rl
    >>> report = rl.robustness([[0.5, 1.0], [0.2, 0.1]], [1, rl.PerformanceBlock()])
    >>> round(report.stability_margin, 6), round(report.worst_case_gain, 6)
    (2.0, 0.5)
    """

    blocks: tuple[Block, ...]
    channel_norms: Array
    block_norms: Array
    spectral_radius: float
    scalings: Array
    stability_margin: float
    nominal_gain: float | None
    worst_case_gain: float | None
    exact: bool
    _layout: BlockLayout
    _loop: PackedSystem
    #: For a continuous plant under sampled control, the report on a lifted loop that comes close.
    _lifted: "Robustness | None" = None

    @property
    def robustly_stable(self) -> bool:
        """Whether the loop is stable for all uncertainty of gain at most 1."""
        return self.stability_margin > 1

    def perturbation(self, *, size: float = 1.0) -> Perturbation:
        """Construct the worst perturbation of a given gain, ready to be simulated.

        Above the stability margin it destabilizes the loop. Below, it drives the errors of the
        performance block to their worst-case gain. For a continuous plant under sampled control it
        acts on a lifted loop, which has a channel for each part of the period.

        Parameters
        ----------
        size : float
            Its peak gain.

        Returns
        -------
        Perturbation

        Raises
        ------
        OptionError
            If no perturbation of this size destabilizes, and there is no performance block.
        PlantError
            If the loop is continuous, or unstable without any perturbation.

        Examples
        --------
        >>> import robustl1 as rl
        >>> report = rl.robustness([[0.5, 1.0], [0.2, 0.1]], [1, rl.PerformanceBlock()])
        >>> round(float(abs(report.perturbation().simulate(40).outputs[1]).max()), 6)
        0.5
        >>> report.perturbation(size=2.1).destabilizing
        True
        """
        if self._lifted is not None:
            return self._lifted.perturbation(size=size)
        size, layout, loop = options.positive("size", size), self._layout, self._loop
        if self.stability_margin == 0:
            raise PlantError("loop is unstable without any perturbation. Stabilize it first.")
        if loop.system.order and not loop.dt:
            raise PlantError(
                "loop is continuous, and perturbations are constructed in discrete time. "
                "Analyze loop.sample(dt) instead."
            )
        R = layout.row_norms(self.channel_norms)
        if size > _BEYOND * self.stability_margin:
            rows = perron.stability_radius(R, layout)[1]
            return perturbation.destabilizing(loop, layout, R, rows, size)
        if layout.performance is None or size >= self.stability_margin:
            raise OptionError(
                f"No perturbation of size={size:g} makes the loop diverge: its stability margin "
                f"is {self.stability_margin:.6g}. Pass a size above the margin."
            )
        rows = perron.worst_gain(R * np.where(layout.uncertain, size, 1.0), layout)[2]
        return perturbation.performance_limiting(loop, layout, R, rows, size)

    def _remarks(self) -> list[tuple[str, str]]:
        """Rows of a summary on what the blocks of a physical model cover, and how closely."""
        rows = []
        if ranges := describe_blocks(self.blocks):
            norm = "; gains are peak gains" * (" of gain up to " in ranges)
            rows = [
                ("uncertainty", ranges + norm),
                ("scalings of", ", ".join(scaling_names(self.blocks))),
            ]
            if 0 < self.stability_margin < math.inf:
                rows.insert(
                    1, ("proved stable for", describe_blocks(self.blocks, self.stability_margin))
                )
        loose = {isinstance(block, RealParameter) for block in self.blocks if not block.exact}
        kinds = ["real parameters"] * (True in loose) + ["unknown dynamics"] * (False in loose)
        note = (
            f"{' and '.join(kinds)} are covered conservatively, as independent time-varying blocks"
        )
        return rows + [("note", note)] * bool(kinds)

    def __repr__(self) -> str:
        failed = "no" if self.exact or self.stability_margin == 0 else "not proved"
        rows = {
            "spectral radius": f"{self.spectral_radius:.6g}",
            "scalings": describe_scalings(self.scalings),
            "robustly stable": "yes" if self.robustly_stable else failed,
            "stability margin": f"{self.stability_margin:.6g}",
        }
        if self.worst_case_gain is not None:
            rows["worst-case gain"] = (
                f"{self.worst_case_gain:.6g} (nominal {self.nominal_gain:.6g})"
            )
        if self._lifted is not None:
            rows["holds for"] = "the continuous plant, with uncertainty that acts between samples"
        rows |= self._remarks()
        return summary_text("Robustness", rows.items())


def describe_scalings(scalings: Array) -> str:
    """Scalings as a summary shows them."""
    return ", ".join(f"{d:.4g}" for d in scalings)


def robustness(
    loop: Any,
    blocks: Sequence[Block | int] | None = None,
    *,
    controller: Any = None,
    between_samples: bool = False,
) -> Robustness:
    """Analyze a loop against structured time-varying or nonlinear uncertainty.

    Each block is any causal system of peak gain at most 1. For such uncertainty the test is exact
    (Khammash and Pearson). A full block is judged by its rows, which is exact too, and not by its
    norm as a whole. Real and repeated parameters are covered conservatively.

    Parameters
    ----------
    loop : StateSpace, TransferFunction, matrix, Result or UncertainModel
        The map from ``w`` to ``z`` that the blocks see, such as ``P.lft(K)``. It may be
        discrete or continuous. A result of a design with ``dt=`` stands for its continuous plant.
    blocks : list of DynamicBlock, RealParameter, PerformanceBlock or int, optional
        They cover all inputs and outputs, in order. At most one is a `PerformanceBlock`. An
        `UncertainModel` brings its own, and its signals are by default the performance block.
    controller : StateSpace or TransferFunction, optional
        With it, ``loop`` is the plant ``P``. If that is continuous and the controller is discrete,
        the uncertainty acts between the samples too, which ``P.sample(dt).lft(K)`` would hide.
        The performance block still counts at the samples.
    between_samples : bool
        For such a plant and controller: count the performance block in continuous time too.

    Returns
    -------
    Robustness
        An unstable loop has infinite norms and a margin of 0.

    Raises
    ------
    PlantError
        If the blocks do not match the channels.

    Examples
    --------
    >>> import control as ct
    >>> import robustl1 as rl
    >>> P, blocks = rl.uncertain_plant(ct.tf([1], [1, -1.2], 0.1), 0.2, at_input=0.1)
    >>> report = rl.robustness(P.lft(ct.ss([], [], [], 1.2, 0.1)), blocks)
    >>> report.robustly_stable, round(report.stability_margin, 3), round(report.worst_case_gain, 3)
    (True, 8.333, 0.5)
    """
    if controller is not None:
        return _of_plant(loop, blocks, controller, options.flag("between_samples", between_samples))
    if between_samples:
        raise OptionError(_NOT_SAMPLED)
    if (continuous := getattr(loop, "_continuous", None)) is not None:
        plant = replace(check_plant(loop.plant, check_modes=False), continuous=continuous)
        structure = check_blocks(blocks, plant.nw, plant.nz, cover=True)
        return _of_sampled(plant, structure, realize(loop.controller), loop._counts_between)
    if isinstance(loop, UncertainModel):
        loop, blocks = model_blocks(
            replace(loop._expression, partition=None), blocks, performance=True
        )
        loop = nominal_system(loop, None, "loop", entrywise=True)
    system, loop = realize_exactly(loop, "loop"), getattr(loop, "closed_loop", loop)
    discrete = is_discrete(loop, "loop")
    structure = check_blocks(blocks, system.shape[1], system.shape[0], cover=True)
    labels = (getattr(loop, f"{side}_labels", None) for side in ("input", "output"))
    packed = PackedSystem(to_statespace(system, getattr(loop, "dt", None), *labels))
    return assess(packed, structure, loop_norms(system, discrete))


def _of_plant(P: Any, blocks: Any, controller: Any, between_samples: bool) -> Robustness:
    K, period = realize(controller, "controller"), getattr(controller, "dt", None)
    if period is True and getattr(P, "dt", None) == 0:
        raise PlantError(
            "loop is a continuous plant, and controller has no sample time (dt=True). Give it one."
        )
    ncon, nmeas = K.shape
    dt = period if period and period is not True else None
    plant, structure = check_uncertain_plant(
        P,
        nmeas,
        ncon,
        blocks,
        cover=True,
        dt=dt,
        allow_continuous=True,
        check_modes=False,
        name="loop",
    )
    common_time_base({"loop": plant, "controller": controller})
    if plant.continuous is not None:
        return _of_sampled(plant, structure, K, between_samples)
    if between_samples:
        raise OptionError(_NOT_SAMPLED)
    return _of_loop(plant, structure, K)


def _of_loop(plant: Plant, structure: Structure, K: Realization) -> Robustness:
    try:
        loop = plant.loop(plant.own_controller(K))
    except np.linalg.LinAlgError:
        raise PlantError(
            "The plant and the controller form no well-posed loop: I - D22 D_K is singular. "
            "Check the controller's sign and its direct gain."
        ) from None
    packed = PackedSystem(plant.loop_statespace(loop))
    return assess(packed, structure, loop_norms(loop, plant.discrete))


def _of_sampled(
    plant: Plant, structure: Structure, K: Realization, between_samples: bool
) -> Robustness:
    uncertainty = SampledUncertainty(plant, BlockLayout.of(structure), between_samples)
    if (bounds := uncertainty.measure(K)) is None:
        loop = _of_loop(plant, structure, K)._loop
        return assess(loop, structure, np.full((plant.nz, plant.nw), math.inf))
    return assess_sampled(uncertainty, structure, K, bounds)


def assess_sampled(
    uncertainty: SampledUncertainty, structure: Structure, K: Realization, bounds: PeakBounds
) -> Robustness:
    """The report on a continuous plant under the user's sampled ``K``, which has these bounds."""
    parts = uncertainty.refined(Parts.fewest(uncertainty.lifted), K, REPORT_ACCURACY, "radius")
    if uncertainty.layout.performance is not None:
        parts = uncertainty.refined(parts, K, REPORT_ACCURACY, "gain")
    whole, layout = uncertainty.on_parts(parts)
    plant = whole.arranged([*range(len(layout.z))], [*range(len(layout.w))]).like(uncertainty.plant)
    shapes = zip(np.bincount(layout.w).tolist(), np.bincount(layout.z).tolist(), strict=True)
    blocks = [
        PerformanceBlock(*shape) if b == layout.performance else DynamicBlock(*shape)
        for b, shape in enumerate(shapes)
    ]
    lifted = _of_loop(plant, check_blocks(blocks, plant.nw, plant.nz, cover=True), K)
    return replace(assess(lifted._loop, structure, *bounds.upper), _lifted=lifted)


def assess(
    loop: PackedSystem, structure: Structure, norms: Array, errors: Array | None = None
) -> Robustness:
    """The report on a loop whose channel norms are known.

    ``errors`` says whose each row is, if an error has one for each of several phases.
    """
    layout = BlockLayout.of(structure)
    R = layout.row_norms(norms)
    if errors is not None:
        norms = np.maximum.reduceat(norms, np.unique(errors, return_index=True)[1])
        layout = replace(layout, z=layout.z[errors])
    radius, scalings, rows = perron.spectral_radius(R, layout)
    stability = perron.stability_radius(R, layout)[0] if math.isfinite(radius) else math.inf
    nominal = worst = None
    if layout.performance is not None:
        nominal = float(R[layout.z == layout.performance, layout.performance].max())
        worst = perron.worst_gain(R, layout)[0]
    critical = R[rows]
    for array in (norms, critical, scalings):
        array.flags.writeable = False
    return Robustness(
        blocks=structure.blocks,
        channel_norms=norms,
        block_norms=critical,
        spectral_radius=radius,
        scalings=scalings,
        stability_margin=1 / stability if stability else math.inf,
        nominal_gain=nominal,
        worst_case_gain=worst,
        exact=structure.exact,
        _layout=layout,
        _loop=loop,
    )
