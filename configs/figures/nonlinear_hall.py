"""The nonlinear Hall effect against the Fermi level, and the Haldane model's Hall effect by k."""

from _common import CONFIGS, save

import nrf
from nrf.report import panels
from nrf.report.zone_figures import zone_figures

EXAMPLES = CONFIGS.parent / "nrf" / "examples"

scan = nrf.formula(EXAMPLES / "nonlinear-hall.toml", overrides={"scan.mass": [0.2, 0.3, 0.4]})
figure, (panel,) = panels.new_figure(1)
scan.convert("conductivity").plot(panel)
save(figure, "nonlinear_hall")

haldane = nrf.formula(EXAMPLES / "haldane.toml")
found = nrf.zone(haldane, at={"omega1": 0}, quantity="conductivity", format=None)
save(next(zone_figures(found, haldane._spec, "the Haldane model"))[1], "zone")
