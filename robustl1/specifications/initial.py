"""The controller that a user already has, as the start of a search."""

from typing import Any, NamedTuple

import control as ct

from robustl1.errors import PlantError
from robustl1.systems.convert import common_time_base, realize
from robustl1.systems.plant import Plant
from robustl1.systems.realization import Realization


class Initial(NamedTuple):
    """The controller as results show it, and as one of the problem's plant."""

    given: ct.StateSpace
    #: ``None`` if it lacks an integrator that the problem needs.
    own: Realization | None


def check_controller(controller: Any, plant: Plant, name: str) -> Realization:
    """Check the shape and the time base of a user's controller for ``u = K y``."""
    K = realize(controller, name)
    common_time_base({"P": plant, name: controller})
    if K.shape != (plant.ncon, plant.nmeas):
        raise PlantError(
            f"{name} is {K.shape[0]} by {K.shape[1]}, but maps {plant.nmeas} measurement(s) "
            f"to {plant.ncon} control(s). Pass one that is {plant.ncon} by {plant.nmeas}."
        )
    return K


def check_initial(initial: Any, plant: Plant) -> Initial | None:
    """Check the ``initial`` option, which is a controller or a result."""
    if initial is None:
        return None
    K, user = (
        check_controller(getattr(initial, "controller", initial), plant, "initial"),
        plant.user,
    )
    given, own = user.controller_statespace(user.own_controller(K)), plant.own_controller(K)
    if plant.close(own) is not None:
        return Initial(given, own)
    if plant.integrator is not None and user.close(user.own_controller(K)) is not None:
        return Initial(given, None)
    raise PlantError(
        "initial does not stabilize P. Check its sign, which is that of u = K y, and its sample "
        "time, or leave it out."
    )
