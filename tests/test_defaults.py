"""Nothing depends on the defaults that a user has set in python-control."""

import control as ct
import numpy as np
import pytest

import robustl1 as rl


def described(value):
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if isinstance(value, ct.LTI):
        return value.dt, np.squeeze(value(0.3 + 2j)), getattr(value, "nstates", None)
    return repr(value)


@pytest.mark.parametrize("default_dt", [True, None, 0.5])
def test_examples(default_dt, monkeypatch):
    def examples():
        return [described(getattr(rl.examples, name)()) for name in rl.examples.__all__]

    usual = examples()
    monkeypatch.setitem(ct.config.defaults, "control.default_dt", default_dt)
    np.testing.assert_equal(examples(), usual)
