"""The plan that a spec asks for."""

from nrf.method.plan import Plan
from nrf.method.projections import Projections
from nrf.method.sweep import Sweep
from nrf.method.tangents import TangentSweep
from nrf.method.two_pulse import TwoPulse
from nrf.spec.schema import Spec


def plan_of(spec: Spec) -> Plan:
    if spec.response.protocol == "two-pulse":
        return TwoPulse(spec) if spec.response.order == 2 else Projections(spec)
    return TangentSweep(spec) if spec.pulse.difference == "tangent" else Sweep(spec)
