"""The Drude term of a k mesh, which has to come off an evolution's χ̄ before that is converted.

A crystal does not respond to a constant vector potential, but a finite mesh does. Divided by the
frequencies, that remainder swamps an insulator's susceptibility. So do the evolution's own errors,
which are small only beside the peak of χ̄. For free electrons, perturbation theory on the same mesh
measures both. At first order the traces give the Drude term too, for any solver.
"""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from nrf.computations.by_formula import ByFormula, summed
from nrf.computations.remarks import Remarks
from nrf.core.arrays import Complexes, Floats, peak
from nrf.errors import RunError, SpecError
from nrf.protocols.mixing import Reader
from nrf.protocols.settings import ResolvedWindow
from nrf.report.units import Quantity
from nrf.runs.folder import RunFolder, scratch_folder
from nrf.runs.results import Chi, Stamp, read_result, write_result
from nrf.runs.runner import Runner, runner_on
from nrf.solvers.base import SpuriousDrude
from nrf.spec.query import formula_query
from nrf.spec.spec import Resolved, Spec

_FALLS = (0.9, 0.7)  # of two windows, whose results differ by about their error
_SIGNIFICANT = 3.0  # times that error
_LOW = 0.25  # of the gap; frequencies below it bring out a Drude term
_SWAMPED = 0.05  # the error of a converted quantity, relative to its peak, that is refused

log = logging.getLogger("nrf")


def _spurious_term(spec: Spec) -> SpuriousDrude | None:
    """Return that of a run whose χ̄ can be converted."""
    is_convertible = spec.gives_chi and spec.model.units()
    return spec.solver.spurious_drude(spec.model) if is_convertible else None


def static_response(spec: Resolved, read: Reader) -> Complexes | None:
    """Return each component of an insulator's χ¹ at zero frequency, all of which is spurious."""
    is_linear = spec.response.order == 1 and not spec.protocol.has_background
    term = _spurious_term(spec) if is_linear else None
    if not (term and term.is_insulator):
        return None

    def at_zero(window: ResolvedWindow) -> Complexes:
        response = replace(spec.response, eta=None)
        view = replace(spec, response=response, axes=((0.0,),), window=window)
        return np.nan_to_num(view.plan().assemble(read, lambda part: None).chi)

    if not any(spec.imaginary_parts):  # the run's own window, whose blur then comes off too
        return at_zero(spec.window)
    # The traces have not decayed, and may be too short to show a small term.
    static, other = (at_zero(ResolvedWindow(kind="plateau", fall=fall)) for fall in _FALLS)
    return np.where(np.abs(static) > _SIGNIFICANT * np.abs(static - other), static, 0)


def _formula_has_it(spec: Spec) -> bool:
    with suppress(SpecError):
        formula, query = formula_query(spec)
        return "drude" in formula.summation(query).parts
    return False


def _reference_file(folder: RunFolder, spec: Spec) -> Path:
    return folder.sums / f"{spec.identity}-0.h5"


def _reference(spec: Spec, folder: RunFolder | None, runner: Runner) -> Chi | None:
    """Return the formula's result on a run's own mesh. A folder keeps it, for use with no model."""
    stored = read_result(_reference_file(folder, spec)) if folder else None
    if stored:
        return stored.result
    if not _formula_has_it(spec):
        return None
    log.info("measuring the Drude term of the mesh")
    with scratch_folder() as scratch:
        reference = summed(scratch, spec, Remarks(), ByFormula(scratch, runner).measured(spec))
    if folder:
        with suppress(RunError, OSError):  # a folder that cannot be written
            folder.sums.mkdir(exist_ok=True)
            write_result(_reference_file(folder, spec), reference, Stamp("", ""))
    return reference


def keep_drude_term(folder: RunFolder, spec: Spec, runner: Runner) -> None:
    """Store what a conversion needs, if the model is in files that may be gone by then."""
    if spec.model.fingerprint and _spurious_term(spec):
        with suppress(RunError):  # which a conversion will meet again, and report
            _reference(spec, folder, runner)


def measure_drude_term(result: Chi, folder: RunFolder | None, quantity: Quantity) -> None:
    """Give a result of `nrf run` the parts that a quantity takes off its χ̄, or refuse."""
    spec = result._spec
    is_evolution = isinstance(spec, Resolved)
    term = _spurious_term(spec) if is_evolution and quantity.name != "chi" else None
    if term is None:
        return
    if "stray" in result._parts:  # it has been measured
        return
    result._doubts = ()
    with runner_on(1) as runner:
        reference = _reference(spec, folder, runner)
    if reference and spec.protocol.has_background:
        # What a pump changes of it is an error of the mesh, like any other.
        result._parts = {"drude": reference._parts["drude"][:, None], "stray": np.zeros(())}
    elif reference:
        result._parts = _measured_parts(result, reference)
    elif "drude" not in result._parts:
        _judge_without_it(result, quantity, term.key)


def _measured_parts(result: Chi, reference: Chi) -> dict[str, Complexes | Floats]:
    """Return the Drude term; the evolution's error where that comes off too; and what is left."""
    spec = result._spec
    drude = np.asarray(reference._parts["drude"], complex)
    difference = result.chi - reference.chi
    is_swamped = np.zeros(difference.shape, bool)
    for name in ("conductivity", "susceptibility"):
        factor = Quantity(spec, name).factor
        allowed = spec.response.tolerance * peak((reference.chi - drude) * factor)
        is_swamped |= np.abs(difference * factor) > allowed
    stray = np.where(is_swamped, difference, 0)
    error = np.abs(difference - stray) + reference._parts["error"]
    return {"drude": drude, "stray": stray, "error": error}


def _judge_without_it(result: Chi, quantity: Quantity, mesh_key: str) -> None:
    """Refuse what the error of χ̄ may swamp, and warn where the Drude term is not known."""
    spec = result._spec
    remains = f"the {quantity.name} still holds the spurious Drude term of {mesh_key}"
    try:
        gap = spec.solver.profile(spec.model).scales.gap
    except SpecError as unreadable:
        result._doubts = (f"{remains}, which only the model can tell: {unreadable}",)
        return
    frequencies = zip(spec.grid.frequencies(), spec.imaginary_parts, strict=True)
    lowest = min(np.abs(omega + 1j * shift).min() for omega, shift in frequencies)
    if lowest > _LOW * gap:
        return
    if result.estimated_error is None:
        result._doubts = (f"{remains}, and its size is unknown until `nrf check` has run.",)
    gain = quantity.error_gain(result)
    bound = gain * (result.estimated_error or spec.response.tolerance)
    if gain > 2 and bound > _SWAMPED:
        raise SpecError(
            f'quantity = "{quantity.name}": dividing by the lowest frequencies magnifies the error '
            f"of χ to as much as {bound:.1e} of the peak, and nrf cannot take the Drude term of "
            f"{mesh_key} off this run. Leave those frequencies out, raise response.eta, or run it "
            f"with response.tolerance = {_SWAMPED / gain / 2:.0e}."
        )
    if (blur := _blur(result, quantity)) > _SWAMPED:
        raise SpecError(
            f'quantity = "{quantity.name}": at the lowest frequencies, the blur of a Gaussian acts '
            f"as a spurious Drude term of about {blur:.1e} of the peak. Leave those frequencies "
            "out, or use response.eta in place of window.tau_w and pulse.tau_g."
        )


def _blur(result: Chi, quantity: Quantity) -> float:
    """Return the part of a quantity's peak that is due to Gaussians, where those define χ̄.

    A Gaussian of duration τ adds about 1/(ωτ)² to each value.
    """
    spec = result._spec
    if spec.solver.relaxation_rate or spec.response.eta:
        return 0.0
    durations = [spec.pulse.tau_g] * (spec.response.order - 1) + [spec.window.tau_w]
    share = np.zeros(spec.grid.shape)
    for omega, duration in zip(spec.grid.frequencies(), durations, strict=True):
        if duration:
            share = share + 1 / (1 + (omega * duration) ** 2)
    values = quantity.of(result).chi
    return peak(share * values) / (peak(values) or 1.0)
