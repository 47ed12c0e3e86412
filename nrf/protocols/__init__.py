"""Which pulses are applied, how they are differentiated, and how the traces become χ.

A protocol knows no model, no solver and no file. Each `response.protocol` is a class here.
"""

from nrf.protocols.delayed.three_pulse import ThreePulse
from nrf.protocols.delayed.two_pulse import TwoPulse
from nrf.protocols.pump import Pump
from nrf.protocols.settings import Pulse, Time, Window
from nrf.protocols.sweep import Sweep

__all__ = ["Pulse", "Pump", "Sweep", "ThreePulse", "Time", "TwoPulse", "Window"]
