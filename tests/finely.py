"""A continuous plant under sampled control, simulated in many small steps a period."""

import control as ct
import numpy as np
import scipy.linalg as sla


def simulate(P, K, steps, w, delays=()):
    """The errors as each step starts and ends, for ``w`` of the shape (steps, disturbances, cases).

    ``P`` has a leading channel for each of ``delays``, which must be whole steps.
    """
    P, K = ct.ss(P), ct.ss(K)
    n, count, (ncon, nmeas), step = P.nstates, len(delays), K.D.shape, K.dt / steps
    E = sla.expm(np.block([[P.A, P.B], [np.zeros((P.ninputs, n + P.ninputs))]]) * step)[:n]
    lags, cases = np.rint(np.array(delays) / step).astype(int), w.shape[2]
    x, state = np.zeros((n, cases)), np.zeros((K.nstates, cases))
    v, sent = np.zeros((P.ninputs, cases)), np.zeros((len(w), count, cases))
    z, closing = [], np.linalg.inv(np.eye(ncon) - K.D @ P.D[-nmeas:, -ncon:])
    for t, now in enumerate(w):
        v[count:-ncon] = now
        for channel, lag in enumerate(lags):
            v[channel] = sent[t - lag, channel] if t >= lag else 0.0
        if t % steps == 0:
            y = P.C[-nmeas:] @ x + P.D[-nmeas:, :-ncon] @ v[:-ncon]
            v[-ncon:] = closing @ (K.C @ state + K.D @ y)
            state = K.A @ state + K.B @ (y + P.D[-nmeas:, -ncon:] @ v[-ncon:])
        outputs = P.C @ x + P.D @ v
        sent[t] = outputs[:count]
        z.append(outputs[count:-nmeas])
        x = E[:, :n] @ x + E[:, n:] @ v
        z.append((P.C @ x + P.D @ v)[count:-nmeas])
    return np.array(z)


def pulse_responses(P, K, steps, periods, delays=()):
    """The response to a pulse at each step of the first period: (periods, phases, z, w, steps)."""
    nw = P.ninputs - len(delays) - K.noutputs
    w = np.zeros((periods * steps, nw, nw, steps))
    w[:steps] = np.einsum("ts,ij->tijs", np.eye(steps), np.eye(nw))
    z = simulate(P, K, steps, w.reshape(len(w), nw, -1), delays)
    return z.reshape(periods, 2 * steps, -1, nw, steps)


def worst_peak(P, K, steps, periods, delays=(), rows=slice(None), cols=slice(None)):
    """The peak that the worst input of size 1 reaches in a simulation."""
    h = pulse_responses(P, K, steps, periods, delays)[:, :, rows]
    used = np.zeros(h.shape[3])
    used[cols] = 1.0
    sums = np.abs(h).sum(axis=(0, 4)) @ used
    phase, row = np.unravel_index(sums.argmax(), sums.shape)
    w = (np.sign(h[::-1, phase, row]).transpose(0, 2, 1) * used).reshape(periods * steps, -1, 1)
    return float(np.abs(simulate(P, K, steps, w, delays)[:, rows]).max())


def periods_to_settle(result, share=1e-4):
    """After so many periods, this share is left of the response to any state of the plant."""
    loop, sizes = result.closed_loop, []
    x = np.eye(loop.nstates, result.plant.nstates)
    for _ in range(2000):
        sizes.append(np.abs(loop.C @ x).sum())
        x = loop.A @ x
    left = np.cumsum(sizes[::-1])[::-1]
    return int(np.sum(left > share * left[0])) + 4
