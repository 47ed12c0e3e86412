"""χ by k point."""

import numpy as np
import pytest
import xarray

import nrf
from tests.helpers import CHAIN, OSCILLATOR, cli, error, make_spec


def test_the_hall_conductivity_of_each_k_point_is_its_berry_curvature():
    keys = {"response.omega1": [0.0, 1.0], "response.eta": 1e-3, "solver.nk": [24, 24]}
    run = nrf.formula(nrf.init("haldane"), overrides=keys, converge=False)
    done = cli("zone", "--quantity", "conductivity", "--at", "omega1=0")
    assert done.code == 0 and "zone-xy.png" in done.out
    with xarray.open_dataset("runs/haldane/zone.h5", engine="h5netcdf") as data:
        assert data["values"].dims == ("component", "k1", "k2")
        values = data["values"].values
    assert error(values.mean(axis=(1, 2)), run.convert("conductivity").chi[:, 0]) < 1e-6

    model = run._spec.model
    positions = np.array(model.orbitals)

    def lowest(k):
        h = np.zeros((*k.shape[:-1], 2, 2), complex)
        for each in model.table()["hoppings"]:
            m, n = each["from"], each["to"]
            amplitude = complex(*np.atleast_1d(each["amplitude"]))
            h[..., m, n] += amplitude * np.exp(
                2j * np.pi * k @ (each["cell"] + positions[n] - positions[m])
            )
        return np.linalg.eigh(h + h.conj().mT + np.diag(model.onsite))[1][..., 0]

    k = np.moveaxis(np.indices((24, 24)), 0, -1) / 24
    loop = [lowest(k + 1e-4 * np.array(corner)) for corner in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
    overlaps = [
        (a.conj() * b).sum(axis=-1) for a, b in zip(loop, [*loop[1:], loop[0]], strict=True)
    ]
    curvature = np.angle(np.prod(overlaps, axis=0)) / (2e-4 * 2 * np.pi) ** 2
    assert (
        error(values[0].real, np.sign(values[0].real.mean() * curvature.mean()) * curvature) < 1e-3
    )


@pytest.mark.parametrize("drude", [True, False])
def test_the_mean_is_the_result_at_second_order(drude):
    spec = make_spec(CHAIN, [0.4, 0.8], [0.3, 1.1], response__eta=0.2, solver__nk=30)
    run = nrf.formula(spec, out="run", overrides={"solver.drude": drude}, converge=False)
    found = nrf.zone(run, at={"omega1": 0.8, "omega2": 0.3})
    assert found.frequencies == (0.8, 0.3)
    assert error(found.values.mean(), run.chi[0, 1, 0]) < 1e-10


def test_circular_light_in_a_bulk():
    rng = np.random.default_rng(0)
    cells = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    hoppings = [{"from": 0, "to": 1, "cell": c, "amplitude": rng.normal(size=2) / 3} for c in cells]
    model = {"kind": "tight-binding", "lattice": np.eye(3) + 0.1, "orbitals": rng.random((2, 3))}
    model |= {"onsite": [-1, 1], "hoppings": hoppings, "filled_bands": 1}
    keys = {"response__eta": 0.2, "solver__nk": [4, 5, 6], "response__components": ["zLR", "xyz"]}
    run = nrf.formula(make_spec(model, 2.2, "-omega1", **keys), out="run", converge=False)
    found = nrf.zone(run, quantity="injection")
    assert found.values.shape == (2, 4, 5, 6) and len(found.files) == 3
    assert error(found.values.mean(axis=(1, 2, 3)), run.convert("injection").chi[:, 0]) < 1e-9


def test_another_system_is_refused():
    with pytest.raises(nrf.SpecError, match="independent electrons"):
        nrf.zone(nrf.formula(make_spec(OSCILLATOR, 1.0), out="run"))
