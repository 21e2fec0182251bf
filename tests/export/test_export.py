"""The exported code is compiled, and run against plain simulations."""

import ctypes
import re
import shutil
import subprocess

import control as ct
import numpy as np
import pytest
import scipy.signal
from reference import long_impulse, random_plant

import robustl1 as rl
from robustl1.__main__ import main

FLAGS = "-std=c99 -Wall -Wextra -Werror -pedantic -Wconversion -Wdouble-promotion -shared -fPIC"
LAG = rl.GeneralizedPlant(
    ct.ss([[0.9, 0.1], [0, 0]], [[0, 0], [1, 1]], [[1, 0], [1, 0]], 0, 0.5), 1, 1
)


class Compiled:
    def __init__(self, code, dtype="float32"):
        if shutil.which("gcc") is None:
            pytest.skip("needs gcc")
        library = code.source.with_suffix(".so")
        subprocess.run(["gcc", *FLAGS.split(), code.source, "-o", library], check=True)
        functions, name = ctypes.CDLL(str(library)), code.source.stem
        self._step, self._dtype = functions[f"{name}_step"], dtype
        self._ncon = code.controller.noutputs
        self.state = np.full(max(1, code.controller.nstates), np.nan, dtype)
        functions[f"{name}_reset"](self.state.ctypes)

    def __call__(self, y):
        y, u = np.array(y, self._dtype, ndmin=1), np.empty(self._ncon, self._dtype)
        self._step(self.state.ctypes, y.ctypes, u.ctypes)
        return u.astype(float)


def in_loop(P, law, w):
    """The errors, the controls and the law's states, on a plant with ``D22 = 0``."""
    nz, x, log = P.noutputs - P.nmeas, np.zeros(P.nstates), []
    for now in w.T:
        state = law.state.copy()
        inputs = np.append(now, law(P.C[nz:] @ x + P.D[nz:, : len(now)] @ now))
        log.append(((P.C @ x + P.D @ inputs)[:nz], inputs[len(now) :], state))
        x = P.A @ x + P.B @ inputs
    return [np.array(signal).T for signal in zip(*log, strict=True)]


def pid(terms="pid", P=LAG):
    goal = rl.IntegratedError() if "i" in terms else rl.PeakGain()
    limits = [rl.DiskMargin() >= 0.8]
    return rl.StructuredDesign(P, structure=rl.PID(terms), minimize=goal, subject_to=limits).solve()


RESULTS = {
    "optimal": lambda: rl.L1Design(rl.examples.third_order()).solve(),
    "two loops": lambda: rl.L1Design(random_plant(1, nmeas=2, ncon=2), 2, 2).solve(),
    "integrating": lambda: rl.L1Design(
        LAG, minimize=rl.IntegratedError(), subject_to=rl.DiskMargin() >= 0.8
    ).solve(),
    "pid": pid,
    "p": lambda: pid("p"),
    "decentralized": lambda: rl.StructuredDesign(
        random_plant(2, nmeas=2, ncon=2), 2, 2, structure=[rl.PID("pd"), rl.PID("p")]
    ).solve(restarts=2),
}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", RESULTS)
def test_the_code_follows_the_simulation_on_the_worst_input(name, dtype, tmp_path):
    result = RESULTS[name]()
    code = rl.export_c(result, tmp_path, dtype=dtype)
    times, w = rl.worst_case_input(result.closed_loop)
    expected = ct.forced_response(result.closed_loop, times, w, squeeze=False).outputs
    z, u, states = in_loop(result.plant, Compiled(code, dtype), np.atleast_2d(w))
    accuracy = 1e-4 if dtype == "float32" else 1e-10
    assert z == pytest.approx(expected, abs=accuracy * float(np.abs(expected).max()))
    assert np.all(np.abs(u).max(axis=1) <= code.output_peaks * (1 + accuracy))
    if code.controller.nstates:
        assert np.all(np.abs(states).max(axis=1) <= code.state_peaks * (1 + 1e-3))


def test_the_header_gives_the_peaks_that_a_disturbance_reaches(tmp_path):
    result = pid()
    code = rl.export_c(result, tmp_path)
    to_u = ct.feedback(result.controller * LAG[1, 1], 1, 1)
    worst = np.sign(long_impulse(to_u)[0, :, ::-1])
    reached = np.abs(in_loop(LAG, Compiled(code), worst)[1]).max()
    text = code.header.read_text()
    stated = float(re.search(r"u\[0\] .* at most (\S+)", text)[1])
    assert reached <= stated <= 1.002 * reached
    assert "Sample time: 0.5 s" in text and "u = K y" in text and "float integral;" in text
    assert "kp * y[0] + state->integral" in code.source.read_text()


@pytest.mark.parametrize(
    "K",
    [
        ct.tf([0.7, -0.6], [1, -1], 0.1) * ct.tf([1, -0.3], [1, -0.9991], 0.1),
        ct.tf([1, -0.5, 0.1], [1, -2, 1], 0.1) * ct.tf(1, [1, -0.5], 0.1),
    ],
)
def test_an_integrator_is_exact_in_any_coordinates(K, tmp_path):
    count = np.sum(np.abs(K.poles() - 1) < 1e-6)
    T = np.random.default_rng(0).standard_normal((len(K.poles()),) * 2)
    code = rl.export_c(ct.similarity_transform(ct.ss(K), T), tmp_path)
    A = code.controller.A
    assert np.array_equal(np.triu(A[:count]), np.eye(count, len(A)))
    assert code.controller(np.exp(0.2j)) == pytest.approx(K(np.exp(0.2j)), rel=1e-4)
    law = Compiled(code)
    law(1.0)
    held = law.state[0]
    for _ in range(2000):
        law(0.0)
    assert law.state[0] == held != 0


@pytest.mark.parametrize(
    "K",
    [
        2.5,
        0,
        np.array([[1.0, 0], [0, 0], [-1, 1e-3]]),
        ct.tf(scipy.signal.firwin(41, 0.2), [1] + [0] * 40, True),
        ct.tf(*scipy.signal.butter(6, 0.1), True),
        random_plant(3, n=30),
    ],
)
def test_any_discrete_controller_is_sparse_and_gives_its_response(K, tmp_path):
    code = rl.export_c(K, tmp_path / "new" / "folder")
    law, C = Compiled(code), code.controller
    y = np.random.default_rng(0).standard_normal((C.ninputs, 200))
    if isinstance(K, ct.TransferFunction):
        expected = scipy.signal.lfilter(K.num[0][0], K.den[0][0], y)
    elif isinstance(K, ct.StateSpace):
        expected = ct.forced_response(K, inputs=y).outputs
    else:
        expected = np.dot(K, y)
    found = np.array([law(now) for now in y.T]).T
    assert found == pytest.approx(expected, abs=2e-3 * float(np.abs(expected).max()))
    assert np.count_nonzero(C.A) <= 4 * C.nstates and code.verification is None


def test_names_stay_inside_comments_or_become_identifiers(tmp_path):
    names = {"inputs": ["*/ int x; /* ??/", "line\nend\\"], "outputs": ["ü // u"]}
    K = ct.ss(0.5, [[1, 2]], 1, 0, 0.1, **names)
    code = rl.export_c(K, tmp_path, name="../2nd pump*/")
    assert code.header == tmp_path / "law_2nd_pump.h"
    assert Compiled(code)([1, 1]) == 0 and code.header.read_text().count("int x") == 1


def test_a_loop_that_rounding_spoils_is_refused_with_the_remedy(tmp_path):
    # Only gains within 1e-9 of each other's negative stabilize this plant.
    P = ct.ss(2, [[1, 1]], [[1], [1], [1 + 1e-9]], [[0, 0], [1, 0], [1, 0]], 1)
    result = rl.L1Design(P, 2, 1).solve()
    with pytest.raises(rl.PlantError, match=r'float32, the loop loses .*dtype="float64"'):
        rl.export_c(result, tmp_path)
    assert not list(tmp_path.iterdir())
    assert rl.export_c(result, tmp_path, dtype=np.float64).verification


def test_a_limit_is_held_to_the_stated_tolerance(tmp_path):
    result = rl.L1Design(rl.examples.disturbance_rejection()).solve()
    with pytest.raises(rl.PlantError, match=r"gamma by more than tol=1e-12.*raise tol"):
        rl.export_c(result, tmp_path, tol=1e-12)


def test_other_kinds_of_results_and_a_loaded_one(tmp_path):
    G, W = ct.tf([1], [1, -1.2], 0.1), ct.tf([0.15, -0.075], [1, -0.95], 0.1)
    P, blocks = rl.uncertain_plant(G, W, 0.05, at_input=0.1)
    rl.savemat(tmp_path / "pid.mat", {"result": pid()})
    for result in (
        rl.RobustL1BB(P, blocks=blocks).solve(tol=0.1),
        rl.L1Design(rl.augw(G, W, 0.1), subject_to=rl.Envelope("step", -0.2, 0.2, 0)).solve(),
        rl.L1Design(rl.augw(G, ct.tf([0.5, -0.4], [1, -1], 0.1), 0.1)).solve(tol=0.1),
        rl.hinfsyn(rl.augw(G, W, 0.1)),
        rl.loadmat(tmp_path / "pid.mat")["result"],
    ):
        code = rl.export_c(result, tmp_path)
        assert code.verification["gamma"].status == "proved" and code.output_peaks < np.inf
    assert "ki_dt" in code.source.read_text()


@pytest.mark.parametrize(
    ("K", "options", "error", "words"),
    [
        (ct.tf(1, [1, 1]), {}, rl.PlantError, "continuous"),
        (1e50, {}, rl.PlantError, "range of float32"),
        (1.0, {"dtype": "int16"}, rl.OptionError, "float32"),
        (1.0, {"name": ""}, rl.OptionError, "name"),
        (1.0, {"tol": -1}, rl.OptionError, "tol"),
        ("K", {}, rl.PlantError, "the controller"),
    ],
)
def test_bad_input_is_named(K, options, error, words, tmp_path):
    with pytest.raises(error, match=words):
        rl.export_c(K, tmp_path, **options)


def test_the_command_line_tunes_a_structure_and_writes_its_code(tmp_path, capsys):
    rl.savemat(tmp_path / "P.mat", {"P": LAG})
    design = [str(tmp_path / "P.mat"), "--design", "structured", "--structure", "pd"]
    assert main([*design, "--export-c", str(tmp_path), "--c-name", "valve"]) == 0
    assert "kd =" in capsys.readouterr().out and "valve_step" in (tmp_path / "valve.c").read_text()
    assert main([*design, "--export-c", str(tmp_path / "P.mat")]) == 1


def test_the_header_tells_proved_claims_from_those_not_checked(tmp_path):
    corners = [ct.ss(a, [[1, 1]], [[1], [1]], 0, 1) for a in (1.1, 1.4)]
    equalized = rl.EqualizedDesign(corners, 1, 1, order=1).solve()
    limited = rl.L1Design(LAG, subject_to=[rl.PeakGain() <= 50]).solve()
    for result, unchecked in ((equalized, True), (limited, False)):
        code = rl.export_c(result, tmp_path)
        text = " ".join(code.header.read_text().replace("*", " ").split())
        proved = re.search(r"proved to within 0.1%: (.*?)\. (Not checked|The rounding)", text)[1]
        assert "stability" in proved and "gamma" in proved
        for claim in code.verification.claims:
            name, _, plant = claim.name.partition(" at ")
            stated = name in proved and (not plant or f"At {plant}: the same" in proved)
            assert stated == (claim.status == "proved")
        assert ("Not checked again" in text) == bool(code.verification.not_covered) == unchecked


def test_the_sizes_of_a_robust_design_count_its_disturbances_alone(tmp_path):
    P = rl.uss(
        rl.ureal("a", 1.1, percent=20),
        [[1, 1]],
        [[1], [1]],
        0,
        1,
        inputs=["load", "u"],
        nmeas=1,
        ncon=1,
    )
    result = rl.RobustL1BB(P).solve()
    code = rl.export_c(result, tmp_path)
    K, G = code.controller, ct.ss(1.1, 1, 1, 0, 1)
    to_control = ct.feedback(K * G, 1, 1)
    assert code.output_peaks == pytest.approx([rl.l1norm(to_control)], rel=1e-4)
    assert "with load within" in " ".join(code.header.read_text().replace("*", " ").split())


def test_the_header_warns_of_a_design_without_robust_stability(tmp_path):
    result = rl.RobustL1BB(ct.ss(0.5, [[1, 1]], [[2], [1]], 0, 1), 1, 1, blocks=[1]).solve()
    assert result.robust_stability == "impossible"
    assert "NOT prove robust stability" in rl.export_c(result, tmp_path).header.read_text()
