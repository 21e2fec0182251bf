"""Random plants with their normalized factors, and their loops by plain simulation."""

from reference import long_impulse, random_plant

from robustl1.certificates.duality import Factors
from robustl1.systems.plant import check_plant
from robustl1.systems.realization import Realization
from robustl1.systems.youla import normalized_youla


def setting(seed, size=2, controls=1):
    P = random_plant(seed, nz=size, nw=size, nmeas=controls, ncon=controls, pole_radius=1.1)
    plant = check_plant(P, controls, controls)
    return plant, Factors(normalized_youla(plant))


def response(plant, factors, taps):
    K = factors.youla.controller(Realization.fir(taps))
    return long_impulse(plant.loop_statespace(plant.system.lft(K)))
