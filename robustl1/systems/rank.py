"""Which inputs of a system have an effect, judged from its response at a few points.

A direction is of one of three kinds. It has a clear effect; or what shows of it is the rounding of
the matrices, and it counts as redundant; or it lies between, and is weak. No controller is asked to
use a weak direction, but one with enormous gains could, so no bound may leave it out.
"""

import numpy as np

from robustl1.systems.realization import OFF_ROUND, TINY, Array, Realization

#: Points just outside the unit circle, over all frequencies, that meet no usual pole or zero.
PROBE_POINTS = OFF_ROUND * np.exp(1j * np.array([0.05, 0.21, 0.6, 1.3, 2.2]))
#: No controller is asked to use an input direction this much weaker than the others.
NO_EFFECT = 1e-10
#: What sampling or a change of coordinates leaves of a redundant direction, as a share of the terms
#: that cancel in it. On the benchmark plants it stays below 3e-16.
ROUNDING_SHARE = 2e-15
#: Why nothing is proved for all controllers where a direction is weak.
NEARLY_PARALLEL = (
    "Some controls or measurements are so nearly parallel that only enormous gains could tell them "
    "apart. If they are meant to be the same, remove one or give the model all its digits"
)
# A geometric mean below this comes from a response that is zero at every point.
_IDLE = 1e-200
# Inputs at a smaller angle than this are nearly parallel.
_PARALLEL = 1e-3


def input_effects(system: Realization, least: float = 1e-7) -> tuple[Array, int]:
    """A typical gain from each input, and the normal rank. Both ignore the state coordinates.

    No gain is put below ``least`` times what the input would do without any cancellation.
    """
    n, inputs = system.B.shape
    into_states = Realization(system.A, system.B, np.eye(n), np.zeros((n, inputs)))
    states = into_states.evaluate(PROBE_POINTS)
    response = system.C @ states + system.D
    # What rounding alone could leave of an entry that should be zero
    noise = np.linalg.norm(system.C, axis=1)[:, None] * np.linalg.norm(states, axis=1)[:, None]
    response[:, np.all(np.abs(response) <= NO_EFFECT / 10 * noise, axis=0)] = 0.0
    effects = np.exp(np.log(np.linalg.norm(response, axis=1) + TINY).mean(axis=0))
    spare = np.linalg.norm(noise, axis=1).max(axis=0)
    effects = np.where(effects < _IDLE, np.where(spare > 0, spare, 1.0), effects)
    response = response / effects
    response /= np.abs(response).max(axis=(0, 2))[:, None] + TINY
    sizes = np.linalg.svd(response, compute_uv=False)
    effects = np.maximum(effects, least * spare)
    return effects, int((sizes > NO_EFFECT * sizes[:, :1]).sum(axis=1).max())


def has_weak_direction(system: Realization, rank: int, points: Array = PROBE_POINTS) -> bool:
    """Whether a computation that works with this normal ``rank`` leaves out a weak direction.

    It need not raise the rank to matter: two inputs that barely differ have no zero in common.
    """
    if rank >= system.shape[1] or not system.D.size:
        return False
    if has_parallel_inputs(system, points):
        return True
    response, terms = _response_and_terms(system, points)
    for axis in (2, 1):
        largest = terms.max(axis=axis, keepdims=True)
        largest[largest == 0] = 1.0
        response, terms = response / largest, terms / largest
    return bool(np.any(np.linalg.svd(response, compute_uv=False)[:, rank:] > ROUNDING_SHARE))


def has_parallel_inputs(system: Realization, points: Array = PROBE_POINTS) -> bool:
    """Whether a fixed combination of the columns of ``[B; D]`` is weak."""
    sizes, directions, lengths = _input_directions(system)
    parallel = (directions[sizes < NO_EFFECT] / lengths).T
    if not parallel.size:
        return False
    response, terms = _response_and_terms(system, points)
    return bool(np.any(np.abs(response @ parallel) > ROUNDING_SHARE * terms @ np.abs(parallel)))


def input_weights(system: Realization, effects: Array) -> Array:
    """Weights that charge each input by its effect, and a difference of parallel ones by less."""
    sizes, directions, lengths = _input_directions(system)
    cheap = (sizes >= NO_EFFECT) & (sizes < _PARALLEL)
    if not cheap.any():
        return np.diag(effects)
    shares = np.where(cheap, sizes / _PARALLEL, 1.0)
    return shares[:, None] * directions * lengths * (effects / lengths).max()


def _input_directions(system: Realization) -> tuple[Array, Array, Array]:
    """Singular values and right vectors of ``[B; D]``, with its columns divided by the lengths."""
    size = np.linalg.norm(system.B) or 1.0
    rows = np.hypot(np.linalg.norm(system.C, axis=1) * size, np.linalg.norm(system.D, axis=1))
    M = np.vstack([system.B / size, system.D / (rows[:, None] + TINY)])
    lengths = np.linalg.norm(M, axis=0)
    lengths[lengths == 0] = 1.0
    _, sizes, directions = np.linalg.svd(M / lengths, full_matrices=len(M) < len(lengths))
    return np.pad(sizes, (0, len(lengths) - len(sizes))), directions, lengths


def _response_and_terms(system: Realization, points: Array) -> tuple[Array, Array]:
    """The response, and by how much it changes if A, B, C and D change by their own size."""
    shifted = points[:, None, None] * np.eye(system.order) - system.A
    states = np.linalg.solve(shifted, system.B[None])
    reach = np.linalg.norm(states, axis=1)[:, None]
    sight = np.linalg.norm(np.linalg.solve(shifted.mT, system.C.T[None]), axis=1)[:, :, None]
    dynamics = np.abs(system.A).sum(axis=1).max(initial=0.0)
    terms = np.abs(system.D) + np.linalg.norm(system.C, axis=1)[:, None] * reach
    terms = terms + sight * (np.linalg.norm(system.B, axis=0) + dynamics * reach)
    return system.C @ states + system.D, terms
