"""The linear response that goes with a spec of any order."""

from nrf.core.section import Table
from nrf.spec.spec import Spec

_SECTIONS = ("model", "solver", "window", "parameters", "scan")
_KEPT = ("eta", "tolerance", "polarisations", "isotropic")


def linear_tables(tables: Table, spec: Spec) -> Table:
    """Return tables that ask for χ¹ along the last free frequency of their spec, as detected."""
    asked = spec.tables()["response"]
    axes = [asked[f"omega{number}"] for number in range(1, len(spec.axes) + 1)]
    ranges = [axis for axis in axes if isinstance(axis, dict | list)]
    response = {key: asked[key] for key in _KEPT if key in asked}
    response |= {"order": 1, "omega1": (ranges or axes[:1])[-1]}
    fields = spec.letters[-1]
    detected = [name[0] for name in spec.response.components or () if name[0] in fields]
    if detected:
        response["components"] = [2 * letter for letter in dict.fromkeys(detected)]
    kept = {name: tables[name] for name in _SECTIONS if name in tables}
    return kept | {"response": response}
