"""Mu-synthesis, by the D-K iteration that `robustl1.HardSoftRandomized` uses too."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robustl1.engines.randomized import dk_iteration, dk_score
from robustl1.errors import SolverError
from robustl1.matlab.arguments import Struct, is_on, plain
from robustl1.matlab.connections import lft
from robustl1.matlab.lti import operands as forms
from robustl1.matlab.lti.classes import adopted
from robustl1.matlab.mu_problem import opened_system
from robustl1.matlab.robustness import upper_performance
from robustl1.matlab.settings import DK_ITERATION, translated, warn_unused
from robustl1.models import signals
from robustl1.models.form import Parameter
from robustl1.runtime import options
from robustl1.search import Driver
from robustl1.systems.blocks import (
    Block,
    DynamicBlock,
    PerformanceBlock,
    RealParameter,
    check_blocks,
)
from robustl1.systems.convert import to_statespace
from robustl1.systems.origin import at_origin
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Realization, reachability
from robustl1.systems.truncation import split_modes

# An integrating weight is designed for with its pole this far below the plant's slowest.
_LEAK = 1e-3
# D-K iteration proves no lower bound, so no gap ends it, and any tolerance serves.
_NO_BOUND = 1e-2


class MuDesign(NamedTuple):
    """What `musyn` returns."""

    controller: Any
    performance: float
    info: Struct


def _with_leaking_weights(
    system: Realization, nmeas: int, discrete: bool
) -> tuple[Realization, float]:
    """The plant with a leak in the weights that integrate, and the rate of the leak.

    No measurement sees such a mode, so the Riccati equations would have no solution.
    """
    unseen = ~reachability(system.A)[system.C[-nmeas:].any(axis=0)].any(axis=0)
    A = system.A[unseen][:, unseen]
    if not at_origin(
        Realization(A, system.B[unseen], system.C[:, unseen], system.D), discrete
    ).any():
        return system, 0.0
    rates = np.abs(system.poles[~at_origin(system, discrete)] - discrete)
    leak = _LEAK * (rates.min() if rates.size else 1.0)
    return replace(system, A=system.A - leak * np.diag(unseen)), leak


def _with_integrators(K: Realization, leak: float, discrete: bool) -> Realization:
    """The controller has the poles of the weights. Those of the integrators go back, exactly."""
    slow, rest = split_modes(K, lambda re, im: math.hypot(re - discrete + leak, im) < leak / 2)
    chain = np.triu(slow.A, 1)
    A = np.where(np.abs(chain) > leak / 2, chain, 0.0) + discrete * np.eye(slow.order)
    return replace(slow, A=A) + rest


def _design(P: Any, nmeas: Any, ncon: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    chosen = translated(DK_ITERATION, args, keywords, ["time_limit", "progress"])
    driver = Driver(
        "musyn",
        tol=_NO_BOUND,
        time_limit=chosen.get("time_limit", 60.0),
        progress=chosen.get("progress"),
    )
    if is_on("MixedMU", chosen.get("mixed", False)):
        warn_unused(
            "MixedMU",
            "real parameters count as complex in the design, though not in its bound",
        )
    if "initial" in chosen:
        warn_unused("InitialController", "the iteration starts from the unscaled H-infinity design")
    model = signals.partitioned(forms.as_expression(P, "P"), plain(nmeas), plain(ncon), "P")
    (system, counts), (ny, nu) = opened_system(model), model.partition or (0, 0)
    blocks: list[Block] = []
    for block, count in counts.items():
        real = isinstance(block, Parameter)
        blocks += [RealParameter(count)] if real else [DynamicBlock(block.rows, block.cols)] * count
    blocks.append(PerformanceBlock(model.shape[1] - nu, model.shape[0] - ny))
    system, leak = _with_leaking_weights(system, ny, bool(model.dt))
    plant = check_plant(to_statespace(system, model.dt or 0), ny, nu, allow_continuous=True)
    structure = check_blocks(blocks, plant.nw, plant.nz, cover=True)
    highest = options.count("FitOrder", np.max(chosen.get("order", 5)), minimum=0)
    target = float(chosen.get("target", 0.0))
    engine = partial(dk_iteration, plant, structure, 0.0, target=target, highest=highest)
    best = driver.run(engine, dk_score).design()

    K = plant.user_controller(best.controller)
    K = _with_integrators(K, leak, bool(model.dt)) if leak else K
    inputs, outputs = signals.labels(model)
    controller = adopted(to_statespace(K, model.dt or 0, outputs[-ny:], inputs[-nu:]))
    closed = lft(forms.from_expression(model), controller, nu, ny)
    if math.isinf(bound := upper_performance(closed)):
        raise SolverError(
            "D-K iteration found no controller with a finite bound. If a weight integrates, move "
            "its pole slightly into the stable region."
        )
    info = Struct(
        gamma=best.value, KOrder=K.order, PeakMuUB=bound, status=driver.stopped or "feasible"
    )
    return controller, closed, bound, info


def musyn(P: Any, nmeas: Any = None, ncon: Any = None, *opts: Any, **settings: Any) -> MuDesign:
    """Lower the peak of mu of ``lft(P, K)`` by D-K iteration, which finds a local optimum.

    Parameters
    ----------
    P : UncertainModel
        The plant with its weights, with inputs ``[w, u]`` and outputs ``[z, y]``. A weight on ``z``
        may integrate.
    nmeas, ncon : int, str or list of str, optional
        The measurements and the controls. A plant from `augw` knows them.
    *opts, **settings
        `musynOptions`, or its pairs or keywords; and ``time_limit``, 60 s by default, for the
        iteration.

    Returns
    -------
    controller : StateSpace
    performance : float
        A bound on mu at all frequencies, measured on the loop: with the share ``1 / performance``
        of the uncertainty, it is stable, and its gain is at most ``performance``.
    info : dict
        With ``gamma``, the last scaled H-infinity norm, ``KOrder``, and ``status``.

    Examples
    --------
    >>> from robustl1.matlab import augw, makeweight, musyn, tf, ultidyn
    >>> G = tf(1, [1, -1]) * (1 + makeweight(0.25, 20, 4) * ultidyn("d", 1))
    >>> K, performance, info = musyn(augw(G, makeweight(50, 1, 0.25), 0.01), FitOrder=1)
    >>> performance < 1.1
    True
    """
    controller, _, bound, info = _design(P, nmeas, ncon, opts, settings)
    return MuDesign(controller, bound, info)


def dksyn(
    P: Any, nmeas: Any = None, ncon: Any = None, *opts: Any, **settings: Any
) -> tuple[Any, Any, float, Struct]:
    """Do what `musyn` does, with the results of MATLAB's older function.

    Parameters
    ----------
    P, nmeas, ncon, *opts, **settings
        As for `musyn`.

    Returns
    -------
    K : StateSpace
    CL : UncertainModel
        ``lft(P, K)``.
    bound, info
        As for `musyn`.

    Examples
    --------
    >>> from robustl1.matlab import augw, dksyn, robstab, tf, ureal
    >>> P = augw(tf(1, [1, ureal("a", -1, "PlusMinus", 0.5)]), 0.5, 0.1)
    >>> K, CL, bound, info = dksyn(P, 1, 1, "AutoScalingOrder", 0)
    >>> robstab(CL)[0].LowerBound > 1
    True
    """
    return _design(P, nmeas, ncon, opts, settings)
