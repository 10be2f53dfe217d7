"""Whether a law is monotone, as far as a problem depends on that."""

from __future__ import annotations

import numpy as np

from prstokes_fenicsx._base.parallel import largest, on_all_ranks
from prstokes_fenicsx._base.types import Indices, Mask, Reals
from prstokes_fenicsx.fields.material import Material, PointLaw
from prstokes_fenicsx.meshes.cells import blocks

#: A stress may fall by this share of itself, which is less than any fit to data is good for...
_FALL = 1e-4
#: ...and by this share of the largest one, for a formula that cancels, as 1 - exp(-mγ̇) does.
_ROUND_OFF = 1e-12
#: A strain is compared with this share of it, so that a uniform flow has a range too.
_BELOW = 0.9
#: The samples of a range of strains: 16 a decade over the 16 decades that a solve can resolve.
_SAMPLES = 257
#: The strains of any flow, in any units that are in use, lie between these.
LEAST_STRAIN, LARGEST_STRAIN = 1e-40, 1e40


def not_monotone(material: Material, strain: float) -> ValueError:
    """The error for a law that fails at ``strain``."""
    return ValueError(
        f"The law {material.name} is not monotone: its stress must be positive and must not fall "
        f"as the strain rate grows, and fails near |Q| = {strain:.3g}."
    )


def _spread(law: PointLaw) -> Indices:
    """A few points that stand for all, those with the extreme coefficients among them."""
    varying = [v.reshape(-1, law.count) for v in law.leaves.values() if v.shape[-1] > 1]
    even = np.linspace(0, law.count - 1, 16 if varying else 1).astype(int)
    extremes = [pick(v, axis=1) for v in varying for pick in (np.argmin, np.argmax)]
    return np.concatenate([even, *extremes])


def _stresses(law: PointLaw, points: Indices, strains: Reals) -> Reals:
    """ν |Q| at each of ``points``, for its row of ``strains``."""
    return (
        law[np.repeat(points, strains.shape[1])].nu(strains.ravel()).reshape(strains.shape)
        * strains
    )


def check_growth(law: PointLaw) -> None:
    """Refuse a law whose stress grows at no strain, in any units. An error stays on this rank."""
    if law.count == 0:
        return
    points = _spread(law)
    with np.errstate(all="ignore"):
        stress = _stresses(
            law,
            points,
            np.tile(np.geomspace(LEAST_STRAIN, LARGEST_STRAIN, _SAMPLES), (len(points), 1)),
        )
        grows = (stress > 0) & (stress > (1 + _FALL) * np.fmin.accumulate(stress, axis=1))
    if not grows.any(axis=1).all():
        raise ValueError(
            f"The law {law.material.name} is not monotone: its stress must be positive and grow "
            "with the strain rate, and does so at no strain rate."
        )


def check_runaway(law: PointLaw, t: Reals) -> None:
    """Refuse strains ``t`` far beyond a peak of the stress. An error stays on this rank.

    An iterate may overshoot a peak and return. Once it has lost 99% of that stress and still loses
    more, it would go on until the numbers overflow.
    """
    if law.count == 0:
        return
    point = t.argmax(keepdims=True)
    strains = np.geomspace(
        t[point].clip(max=LEAST_STRAIN), t[point].clip(max=LARGEST_STRAIN), _SAMPLES, axis=1
    )
    with np.errstate(all="ignore"):
        stress = _stresses(law, point, strains)[0]
    stress[:-1][~np.isfinite(stress[:-1])] = 0
    if stress[-1] < 0.01 * stress.max() and stress[-1] <= stress[-2]:
        raise not_monotone(law.material, strains[0, stress.argmax()])


def _tensor_falls(law: PointLaw, t: Reals) -> Mask:
    """Whether (A(P) - A(Q)) : (P - Q) < 0, for a random pair of about the size ``t``."""
    random = np.random.default_rng(0).normal(size=(2, len(law.material.frame), len(t)))
    Q, step = t * random / np.linalg.norm(random, axis=1, keepdims=True) * [[[0.9]], [[0.1]]]
    stress = law.stress(Q)
    rise = step * (law.stress(Q + step) - stress)
    noise = _ROUND_OFF * np.abs(step * stress).sum(axis=0)
    return rise.sum(axis=0) < -_FALL * np.abs(rise).sum(axis=0) - noise


def _check_ranges(law: PointLaw, least: float, t: Reals) -> None:
    """Follow the stress of a spread of points from the strain ``least`` up to their own."""
    points = np.append(_spread(law), t.argmax())
    strains = np.geomspace(least, t[points], _SAMPLES, axis=1)
    stress = _stresses(law, points, strains)
    so_far = np.fmax.accumulate(stress, axis=1)
    falls = stress < (1 - _FALL) * so_far - _ROUND_OFF * so_far[:, -1:]
    if not law.isotropic:
        repeated = law[np.repeat(points, _SAMPLES)]
        falls |= _tensor_falls(repeated, strains.ravel()).reshape(falls.shape)
    if falls.any():
        raise not_monotone(law.material, strains[falls].min())


def _check_points(law: PointLaw, t: Reals) -> None:
    """Compare the stress of every point with that at a slightly smaller strain."""
    parts = [(law[block], t[block]) for block in blocks(law.count)]
    below, at = (
        np.concatenate([part.nu(share * own) * share * own for part, own in parts])
        for share in (_BELOW, 1.0)
    )
    falls = at < (1 - _FALL) * below - _ROUND_OFF * np.fmax.reduce(at)
    if falls.any():
        raise not_monotone(law.material, t[falls].min())


def check_monotone(law: PointLaw, t: Reals) -> None:
    """Refuse a law whose stress falls on the way to the positive strains ``t``. Collective.

    The strains between those of two points count too, since a shear band jumps over them.
    """
    comm = law.material.cells.comm
    least = -_BELOW * largest(comm, -t)
    with on_all_ranks(comm), np.errstate(all="ignore"):
        if law.count:
            _check_ranges(law, least, t)
            if not law.material.uniform:
                _check_points(law, t)
