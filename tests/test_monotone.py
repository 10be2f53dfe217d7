"""A law is judged on the strains that its problem reaches."""

import numpy as np
import pytest
import ufl

import prstokes_fenicsx as prs
from flows import box, moved, plane


def sheared(law, speed, size=1.0, dim=2):
    """The stress in simple shear, between plates that are ``size`` apart."""
    msh = moved(box(dim, 2, shake=0.1), size * np.eye(dim))
    shear = prs.Velocity(lambda x: np.outer(np.eye(dim)[0], speed * x[1] / size))
    s = prs.StokesProblem(msh, law, method="conforming", bcs=[shear]).solve()
    return s.force(plane(1, 0))[0] / size ** (dim - 1)


@pytest.mark.parametrize("rate", [1e-17, 1e-9])
@pytest.mark.parametrize(
    ("law", "stress"),
    [
        (prs.Cross(1e23, 0.0, 1e15, 1.0), lambda r: 1e23 * r / (1 + 1e15 * r)),
        (
            prs.GeneralizedNewtonian(lambda r: ufl.min_value(1e23, 5e7 / r)),
            lambda r: min(1e23 * r, 5e7),
        ),
        (
            prs.GeneralizedNewtonian(lambda r: 1e8 * (1 - ufl.exp(-1e15 * r)) / r),
            lambda r: -1e8 * np.expm1(-1e15 * r),
        ),
    ],
    ids=["harmonic", "von Mises", "Papanastasiou"],
)
def test_a_stress_may_level_off_in_si_units(law, stress, rate):
    assert sheared(law, 1e5 * rate, 1e5) == pytest.approx(stress(rate), rel=1e-6)


def test_a_law_needs_to_be_monotone_only_where_the_flow_is():
    law = prs.Cross(1.0, 0.0, 1.0, 2.0)  # Its stress peaks at the rate 1.
    assert sheared(law, 0.5, dim=3) == pytest.approx(0.4)
    with pytest.raises(ValueError, match="not monotone"):
        sheared(law, 1.5)


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1.0, 1e-16, 1e16])
def test_a_load_beyond_the_largest_stress_is_refused(unit):
    law = prs.Cross(1 / unit, 0.0, 1 / unit, 2.0)  # The largest stress is ½.

    def flux(drop):
        bcs = [prs.Pressure(drop, plane(0, 0)), prs.Pressure(0, plane(0, 1))]
        s = prs.StokesProblem(box(2, 4), law, method="conforming", bcs=bcs).solve()
        return s.flux(plane(0, 1)) / unit

    stress = np.linspace(1e-9, 0.4, 2001)
    rate = (1 - np.sqrt(1 - 4 * stress**2)) / (2 * stress)
    assert flux(0.8) == pytest.approx(2 * np.trapezoid(rate * stress, stress) / 0.8**2, rel=1e-3)
    with pytest.raises(ValueError, match="not monotone"):
        flux(1.5)
