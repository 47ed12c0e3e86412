"""Which pulses are applied, how they are differentiated, and how the traces become χ.

A protocol knows no model, no solver and no file. Each `response.protocol` is a class here.
"""

from nrf.protocols.pump import Pump
from nrf.protocols.settings import Pulse, Time, Window
from nrf.protocols.sweep import Sweep
from nrf.protocols.two_pulse.protocol import TwoPulse

__all__ = ["Pulse", "Pump", "Sweep", "Time", "TwoPulse", "Window"]
