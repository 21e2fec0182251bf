"""Every function that Octave and its control package have too, on seeded random models.

Each case is an expression in both languages. Models are compared by their frequency responses.
Where MATLAB's documentation differs from Octave, the Octave side is written to follow MATLAB.
"""

import shutil
import subprocess

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from robustl1 import matlab as m

SEEDS = range(3)
SETUP = """G = ss(A, B, C, D); H = ss(A2, B2, C2, 0 * D); g = tf(num, den); Gd = c2d(G, 0.1)
gd = c2d(g, 0.1); W = tf([0.5, 2], [1, 0.1]); P = augw(ss(g), W, 0.3, []); I2 = eye(2)
I4 = eye(4); Ad = 0.5 * A / norm(A); u1 = cos(t); u2 = sign(t - 0.95)"""
SAME = """ss(A, B, C, D); dss(A, B, C, D, 2 * I4 + Ad); tf(num, den); tf(G); ss(g)
filt(num, den, 0.1); zpk(roots(num), roots(den), 3); pid(1, 2, 3, 0.1); frd(G, w); G * H; G + H
G - H; H / G; g / (1 + g); inv(G); inv(g); inv(H); append(G, g); blkdiag(G, g); horzcat(G, H)
vertcat(G, H); series(G, H); parallel(G, H); feedback(G, H); feedback(G, H, +1)
feedback(G, g, 2, 1); feedback(g, 1); lft(G, g); lft(G, H, 1, 1); c2d(G, 0.1); c2d(g, 0.1)
c2d(G, 0.1, 'tustin'); c2d(G, 0.1, 'prewarp', 5); c2d(G, 0.1, 'foh'); d2c(Gd); d2c(Gd, 'tustin')
minreal(G + G); sminreal(append(G, H)); augw(g, W, 0.3, W); dcgain(G); dcgain(Gd); dcgain(g)
norm(H, 2); norm(Gd, 2); norm(A, 1); hsvd(G); hsvd(Gd); isstable(G); isstable(inv(G))
freqresp(G, w); freqresp(gd, w); size(G); size(B); length(B); conv(num, den); diag(num); diag(A)
eye(size(B)); ones(2, 3); zeros(2); inv(A); linspace(0, 1); logspace(0, pi, 7)
colon(0, 0.1, 0.7); exp(A); ctrb(A, B); obsv(A, C); gram(G, 'c'); lyap(A, I4); dlyap(Ad, I4)
mag2db(w); db2mag(w); ctrb(G); obsv(G)"""
SORTED = """pole(G); pole(g); zero(G); zero(H); zero(g); zero(Gd); zero(vertcat(g, 2 * g)); eig(A)
eig(G); roots(den)"""
# Octave's statement, which sets x, and the Python expression
OTHERS = [
    ("x = zero(G)", "tzero(G)"),
    ("x = norm(G, inf, 1e-10)", "norm(G, inf)"),
    ("x = norm(Gd, inf, 1e-10)", "getPeakGain(Gd)"),
    ("x = sigma(G, w)", "sigma(G, w, plot=False)[0]"),
    ("x = sigma(I2 + G, w)", "sigma(G, w, 2, plot=False)[0]"),
    ("x = bode(g, w)", "bode(g, w, plot=False)[0]"),
    ("x = bode(gd, w)", "bodemag(gd, w, plot=False)[0]"),
    ("[~, x] = bode(g, w); x = exp(1i * x * pi / 180)", "exp(1j * radians(bode(g, w)[1]))"),
    ("[~, x] = nyquist(g, w)", "nyquist(g, w, plot=False)[1]"),
    ("x = frdata(frd(G, w))", "frdata(frd(G, w))[0]"),
    ("[x, ~] = tfdata(ss(g), 'v')", "tfdata(ss(g), 'v')[0][-3:]"),
    ("[~, ~, x] = zpkdata(G)", "zpkdata(G)[2]"),
    ("[~, x] = ssdata(Gd)", "c2d(A, B, 0.1)[1]"),
    ("x = ssdata(Gd)", "ssdata(Gd)[0]"),
    ("[a, b] = padecoef(0.7, 3); x = tf(a, b)", "pade(exp(-0.7 * tf('s')), 3)"),
    ("x = step(G, t)", "step(G, t, plot=False)[0]"),
    ("x = step(Gd, 2)", "step(Gd, 2, plot=False)[0]"),
    ("x = impulse(Gd, 2) / 0.1", "impulse(Gd, 2, plot=False)[0]"),
    ("x = initial(ss(A2, B2, C2, 0 * D), B2(:, 1), t)", "impulse(H, t, plot=False)[0][:, :, 0]"),
    ("x = initial(G, B(:, 1), t)", "initial(G, B[:, 0], t, plot=False)[0]"),
    ("x = lsim(gd, u1, t)", "lsim(gd, u1, t, plot=False)[0]"),
    ("x = lsim(gd, u2, t)", "lsim(g, u2, t, plot=False)[0]"),
    ("x = step(g / tf('s'), t)", "lsim(g, t, t, plot=False)[0]"),
    ("[a, ~, b] = margin(L = zpk([], -w(1:3), 9)); x = [a, b]", "margin(L)[::2]"),
    ("[~, a, ~, b] = margin(L); x = [mod(a + 180, 360) - 180, b]", "margin(L)[1::2]"),
    ("x = btamodred(G, 2)", "balred(G, 2, 'StateElimMethod', 'Truncate')"),
    ("x = spamodred(G, 2)", "balred(G, 2)"),
    ("x = lqr(A, B, I4, I2)", "lqr(A, B, I4, I2)[0]"),
    ("x = dlqr(Ad, B, I4, I2)", "dlqr(Ad, B, I4, I2)[0]"),
    ("x = care(A, B, I4, I2)", "care(A, B, I4, I2)[0]"),
    ("x = dare(Ad, B, I4, I2)", "dare(Ad, B, I4, I2)[0]"),
    ("x = place(A, B(:, 1), -(1:4))", "place(A, B[:, :1], -colon(1, 4))"),
    ("x = sort(damp(G))", "damp(G, False)[0]"),
    ("x = sort(damp(Gd))", "damp(Gd, False)[0]"),
    ("x = sort(abs(pzmap(G)))", "sorted(abs(pzmap(G, plot=False)[0]))"),
    ("x = get(G, 'a')", "get(G, 'a')"),
    ("x = gensig('square', 4, 9, 0.25)", "gensig('square', 4, 9, 0.25)[0]"),
    ("x = gensig('pulse', 4, 9, 0.25)", "gensig('pulse', 4, 9, 0.25)[0]"),
    ("x = gensig('sin', 4)", "gensig('sin', 4)[0]"),
    ("x = kalman(H, 2, I2, [], 1:2, 1)", "kalman(H, 2, I2)[0]"),
    ("[~, x] = kalman(c2d(H, 0.1), 2, I2, [], 1:2, 1)", "kalman(c2d(H, 0.1), 2, I2)[1]"),
    ("x = series(G, H, 2, 1)", "series(G, H, [2], [1])"),
    ("x = h2syn(augw(ss(g), tf(1, [1 1]), 0.3, []), 1, 1)", "h2syn(augw(g, 1 / (s + 1), 0.3))[0]"),
    (
        "k = g; k.inname = 'e'; k.outname = 'y'; x = connect(k, sumblk('e = r - y'), 'r', 'y')",
        "connect(tf(g, u='e', y='y'), sumblk('e = r - y'), 'r', 'y')",
    ),
]
# Both stop near the optimum.
LEVELS = [
    ("[~, ~, x] = hinfsyn(P, 1, 1)", "hinfsyn(P, 1, 1, tol=1e-3).gamma"),
    ("[~, ~, x] = ncfsyn(g, W)", "ncfsyn(g, W)[2]"),
    ("[~, ~, x] = mixsyn(ss(g), W, 0.3, [])", "mixsyn(g, W, 0.3, [], tol=1e-3).gamma"),
]


def listed(text):
    return [(f"x = {each.strip()}", each.strip()) for each in text.replace("\n", ";").split(";")]


CASES = listed(SAME) + listed(SORTED) + OTHERS + LEVELS


def data(seed):
    rng = np.random.default_rng(seed)
    found = {"w": np.array([0.3, 1.1, 2.3, 7.0]), "t": np.linspace(0, 2, 21)}
    for suffix in ("", "2"):
        A = rng.normal(size=(4, 4))
        found["A" + suffix] = A - (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(4)
        found["B" + suffix], found["C" + suffix] = rng.normal(size=(4, 2)), rng.normal(size=(2, 4))
    num, den = rng.normal(size=3), np.poly(-rng.uniform(0.5, 4, 4))
    return found | {"D": rng.normal(size=(2, 2)), "num": num, "den": den}


@pytest.fixture(scope="module")
def octave(tmp_path_factory):
    """The value of every case for every seed, from one run."""
    folder = tmp_path_factory.mktemp("octave")
    command = ["octave", "--no-gui", "--quiet", "--norc", "--eval"]
    loads = shutil.which("octave") and subprocess.run(
        [*command, "pkg load control"], capture_output=True
    )
    if not loads or loads.returncode:
        pytest.skip("needs octave and octave-control")
    lines = ["pkg load control"]
    for seed in SEEDS:
        scipy.io.savemat(folder / f"in{seed}.mat", data(seed))
        lines += [f"load in{seed}.mat", SETUP.replace("\n", ";")]
        for i, (statement, _) in enumerate(CASES):
            keep = f"if isa(x, 'lti') x = freqresp(x, w); end; out.x{seed}_{i} = double(x)"
            lines.append(f"try {statement}; {keep}; catch e; out.x{seed}_{i} = e.message; end")
    (folder / "cases.m").write_text(";\n".join([*lines, "save -v7 out.mat -struct out"]))
    subprocess.run([*command, "cases"], cwd=folder, capture_output=True, timeout=600, check=True)
    return scipy.io.loadmat(folder / "out.mat")


def test_the_same_numbers_as_octave(octave):
    wrong = []
    for seed in SEEDS:
        space = {name: getattr(m, name) for name in m.__all__} | data(seed)
        space |= {"cos": np.cos, "sign": np.sign, "radians": np.radians, "s": m.tf("s")}
        exec(f"{SETUP}; L = zpk([], -w[:3], 9)", space)
        for i, case in enumerate(CASES):
            got, expected = eval(case[1], space), octave[f"x{seed}_{i}"]
            got = m.freqresp(got, space["w"]) if hasattr(got, "noutputs") else np.array(got)
            try:
                assert expected.dtype.kind != "U", expected
                got, expected = got.squeeze(), expected.squeeze()
                if case in listed(SORTED) or "zero(" in case[1]:
                    got, expected = (np.sort(np.atleast_1d(x).round(8)) for x in (got, expected))
                assert got.shape == expected.shape
                assert_allclose(got, expected, rtol=0.02 if case in LEVELS else 1e-6, atol=1e-8)
            except AssertionError as error:
                wrong.append(f"{case[1]} with seed {seed}: {error}")
    assert not wrong, "\n".join(wrong)
