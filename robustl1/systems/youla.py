"""The Youla parameterization: every stabilizing controller, and its loop ``T = H + U Q V``.

All versions are the observer-based controller ``u = F x_hat + (Q0 + Ru Q Ry)(y - y_hat)``. They
differ in the gains, and so in what ``Q`` means. See Youla, Jabr and Bongiorno, "Modern Wiener-Hopf
design of optimal controllers, Part II", and for this form Zhou, Doyle and Glover, "Robust and
Optimal Control".
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from robustl1.errors import PlantError
from robustl1.systems import riccati
from robustl1.systems.channels import signal_names
from robustl1.systems.feedthrough import with_feedthrough
from robustl1.systems.plant import Plant
from robustl1.systems.rank import ROUNDING_SHARE, has_weak_direction, input_effects
from robustl1.systems.realization import Array, Realization
from robustl1.systems.riccati import Feedback
from robustl1.systems.rounded import feedback

# The least distance from an algebraic loop without a solution. It limits a gain to its inverse.
_ALGEBRAIC = 1e-7
# A plant with a pole this near the unit circle is stabilized first, as an integrator would be.
_MARGINAL = 1e-9


@dataclass(frozen=True, eq=False)
class Youla:
    """A parameterization of the stabilizing controllers of a discrete plant by a stable ``Q``.

    If `is_inner`, ``U`` is inner and ``V`` co-inner to within `defect`, and every achievable
    loop is ``H + U Q V``. ``Q`` then leaves out redundant controls and sensors, so it can be
    smaller than the controller, or empty.
    """

    plant: Plant
    F: Array
    L: Array
    Q0: Array
    Ru: Array
    Ry: Array
    defect: float = math.inf

    @property
    def is_inner(self) -> bool:
        """Whether a bound for all controllers can be proved with these factors."""
        return self.defect < 1

    @cached_property
    def has_weak_direction(self) -> bool:
        """Whether some controls, or measurements, are too nearly parallel to be told apart."""
        return any(has_weak_direction(side, input_effects(side)[1]) for side in _sides(self.plant))

    @cached_property
    def rounding(self) -> float:
        """The relative error of ``U`` and ``V``, which grows where large gains cancel in them."""
        error = 0.0
        for side, R in zip(_sides(self.plant), (self.Ru, self.Ry.T), strict=True):
            M = np.vstack([side.B, side.D])
            error += np.linalg.norm(np.abs(M) @ np.abs(R)) / (np.linalg.norm(M @ R) or math.inf)
        return float(ROUNDING_SHARE * error)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of ``Q``."""
        return self.Ru.shape[1], self.Ry.shape[0]

    @cached_property
    def U(self) -> Realization:
        """From the output of ``Q`` to ``z``."""
        A, _, B2, C1, _, _, D12, _, _ = self.plant.matrices
        return Realization(A + B2 @ self.F, B2 @ self.Ru, C1 + D12 @ self.F, D12 @ self.Ru)

    @cached_property
    def V(self) -> Realization:
        """From ``w`` to the input of ``Q``."""
        A, B1, _, _, C2, _, _, D21, _ = self.plant.matrices
        return Realization(A + self.L @ C2, B1 + self.L @ D21, self.Ry @ C2, self.Ry @ D21)

    @cached_property
    def H(self) -> Realization:
        """The loop for ``Q = 0``. Its states are ``x`` and the observer's error."""
        A, B1, B2, C1, C2, D11, D12, D21, _ = self.plant.matrices
        if not (self.F.any() or self.Q0.any()):
            return Realization(A, B1, C1, D11)
        U, V, n = self.U, self.V, len(A)
        from_error, from_w = self.Q0 @ C2 - self.F, self.Q0 @ D21
        AH = np.zeros((2 * n, 2 * n))
        AH[:n, :n], AH[:n, n:], AH[n:, n:] = U.A, B2 @ from_error, V.A
        B, C = np.vstack([B1 + B2 @ from_w, V.B]), np.hstack([U.C, D12 @ from_error])
        return Realization(AH, B, C, D11 + D12 @ from_w)

    @cached_property
    def h2_norm(self) -> float:
        """The H2 norm of ``H``."""
        H = self.H
        return float(np.linalg.norm(np.vstack([H.D, riccati.gramian_root(H.A, H.C) @ H.B])))

    def controller(self, Q: Realization | None = None) -> Realization:
        """The controller of ``Q``, by default the central one.

        With ``D22`` non-zero, a ``Q`` can ask for infinite gain. It then gets one close to that
        or, if even that cannot be computed, no direct gain.
        """
        D22 = self.plant.P22.D
        Q = Realization.static(np.zeros(self.shape)) if Q is None else Q
        direct = self.Q0 + self.Ru @ Q.D @ self.Ry
        if D22.any() and np.abs(1 + np.linalg.eigvals(direct @ D22)).min() < _ALGEBRAIC:
            direct = direct * (1 - _ALGEBRAIC)
        try:
            return with_feedthrough(self._observer_based(Q, direct), D22)
        except np.linalg.LinAlgError:  # the gain is so large that rounding hides the identity
            return with_feedthrough(self._observer_based(Q, 0 * direct), D22)

    def _observer_based(self, Q: Realization, direct: Array) -> Realization:
        """The controller for ``D22 = 0``, with the states ``[x_hat, x_Q]``."""
        A, _, B2, _, C2, *_ = self.plant.matrices
        n = len(A)
        C = np.hstack([self.F - direct @ C2, self.Ru @ Q.C])
        into_Q = Q.B @ self.Ry
        AK = np.zeros((n + Q.order,) * 2)
        AK[:n, :n], AK[n:, :n], AK[n:, n:] = A + self.L @ C2, -into_Q @ C2, Q.A
        AK[:n] += B2 @ C
        B = np.vstack([B2 @ direct - self.L, into_Q])
        return Realization(AK, B, C, direct)

    def observed(self, rows: float = 1.0, cols: float = 1.0) -> Plant:
        """The plant with more channels of ``w`` and ``z``, across which any loop shows its ``Q``.

        The last rows and columns of the closed loop are ``rows * Q * cols``. For `plain_youla`.
        """
        plant, (nu, ny) = self.plant, self.shape
        A, B1, B2, C1, C2, D11, D12, D21, D22 = plant.matrices
        out, into = rows * np.linalg.inv(self.Ru), cols * np.linalg.inv(self.Ry)
        D = np.block(
            [
                [D11, np.zeros((plant.nz, ny)), D12],
                [np.zeros((nu, plant.nw + ny)), out],
                [D21, into, D22],
            ]
        )
        B, C = np.hstack([B1, -self.L @ into, B2]), np.vstack([C1, -out @ self.F, C2])
        return replace(
            plant,
            system=Realization(A, B, C, D),
            inputs=(*plant.w_names, *signal_names("q_in", ny), *plant.inputs[plant.nw :]),
            outputs=(*plant.z_names, *signal_names("q_out", nu), *plant.outputs[plant.nz :]),
        )

    def parameter(self, K: Realization) -> Realization:
        """The ``Q`` of a stabilizing controller. For `plain_youla`."""
        loop = feedback(self.observed().system, K)
        return loop.select(slice(self.plant.nz, None), slice(self.plant.nw, None))


def _sides(plant: Plant) -> tuple[Realization, Realization]:
    """The control problem, and the estimation problem transposed into one."""
    A, B1, B2, C1, C2, _, D12, D21, _ = plant.matrices
    return Realization(A, B2, C1, D12), Realization(A.T, C2.T, B1.T, D21.T)


def _safe_feedback(side: Realization, sensors: Array) -> Feedback:
    """A moderate stabilizing gain: it pays for the errors, the inputs and what ``sensors`` see."""
    effects = input_effects(side)[0]
    seen = Realization(side.A, side.B / effects, sensors, np.zeros((len(sensors), len(effects))))
    sensed = sensors / input_effects(seen.T)[0][:, None]
    regular = riccati.stacked(side, 0.1 * sensed, seen.D)
    regular = riccati.stacked(regular, np.zeros(side.B.T.shape), np.diag(effects))
    try:
        return riccati.stabilizing_feedback(regular)
    except np.linalg.LinAlgError:
        raise PlantError(
            "P has an unstable mode that the controls barely reach or the measurements barely "
            "see, so no stabilizing controller could be computed in double precision. Add an "
            "actuator or sensor for it, or remove duplicated modes with control.minreal."
        ) from None


def unit_gains(plant: Plant) -> tuple[Array, Array]:
    """The ``Ru`` and ``Ry`` with which ``Q`` is in the user's units of ``u`` and ``y``."""
    return np.diag(1 / plant.units.controls), np.diag(plant.units.sensors)


def plain_youla(plant: Plant) -> Youla:
    """The parameterization that ``taps`` and ``q_bound`` refer to.

    For a stable plant, ``Q = K (I - P22 K)^-1``. An unstable one is first closed with a
    moderate LQG controller, and ``Q`` is scaled so that ``U`` and ``V`` have gains below 1.
    """
    n, ny, nu = plant.system.order, plant.nmeas, plant.ncon
    Q0 = np.zeros((nu, ny))
    if plant.system.radius < 1 - _MARGINAL:
        return Youla(plant, np.zeros((nu, n)), np.zeros((n, ny)), Q0, *unit_gains(plant))
    control, estimation = _sides(plant)
    left, right = _safe_feedback(control, estimation.B.T), _safe_feedback(estimation, control.B.T)
    return Youla(plant, left.F, right.F.T, Q0, left.R, right.R.T)


def discounted_youla(plant: Plant, rho: float) -> Youla:
    """`normalized_youla` for the loops ``rho^k T(k)``, whose zeros are multiplied by ``rho``."""
    s = plant.system
    return normalized_youla(replace(plant, system=Realization(rho * s.A, rho * s.B, s.C, s.D)))


def notched_youla(plant: Plant, width: float) -> Youla:
    """Factors that are nearly inner, but for a notch of some width at each zero on the circle.

    They are the inner ones of the loops that decay at this rate at least. Raises
    `numpy.linalg.LinAlgError` or `PlantError` if there are none.
    """
    faster = discounted_youla(plant, 1 / (1 - width))
    if not faster.is_inner:
        raise np.linalg.LinAlgError("A zero is on the circle of this rate.")
    return replace(faster, plant=plant, L=(1 - width) * faster.L, defect=math.inf)


def normalized_youla(plant: Plant, regularization: float = 1e-2) -> Youla:
    """The parameterization about the H2-optimal loop, with ``U`` inner and ``V`` co-inner.

    Zeros on the unit circle rule that out. The side that has them then pays for its distance
    from `plain_youla` with the relative weight ``regularization``, its factor is only a
    contraction, and the result is not `Youla.is_inner`.
    """
    plain: Youla | None = None
    found = []
    for index, side in enumerate(_sides(plant)):
        feedback = riccati.regular_feedback(side)
        if feedback is None:
            plain = plain or plain_youla(plant)
            F0 = (plain.F, plain.L.T)[index]
            feedback = riccati.singular_feedback(side, F0)
            if feedback is None:
                weights = np.diag(regularization * input_effects(side)[0])
                feedback = riccati.regularized_feedback(side, F0, weights)
        found.append(feedback)
    left, right = found
    A, B1, B2, C1, C2, D11, D12, D21, _ = plant.matrices
    Ru, Ry, X, Y = left.R, right.R.T, left.root, right.root.T
    # The direct term of U~ H V~, which the H2-optimal loop cancels
    first = np.vstack([D12, X @ B2]) @ Ru
    last = Ry @ np.hstack([D21, C2 @ Y])
    middle = np.block([[D11, C1 @ Y], [X @ B1, X @ A @ Y]])
    Q0 = -Ru @ (first.T @ middle @ last.T) @ Ry
    return Youla(plant, left.F, right.F.T, Q0, Ru, Ry, left.defect + right.defect)
