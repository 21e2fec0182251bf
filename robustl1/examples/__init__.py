"""Published plants, built from their physical parameters."""
# ruff: noqa: F403

from robustl1.examples._hard_soft import *
from robustl1.examples._nominal import *
from robustl1.examples._purified import *
from robustl1.examples._robust import *
