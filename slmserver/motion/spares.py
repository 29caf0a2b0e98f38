"""Where spare atoms wait for a later round."""

import math

import numpy as np
from scipy.spatial import KDTree

from slmserver.arrays import Bools, Floats, Integers
from slmserver.interruption import checkpoint
from slmserver.motion.paths import Clearance, PlanError
from slmserver.motion.sorting import Sites, sort_atoms


def resting_places(spare: Sites, sites: Sites, targets_um: Floats, clearance: Clearance) -> Sites:
    """Return for each spare atom the nearest of the `sites` that are out of the targets' way.

    That is as far from them as they are from each other, up to two spacings of the sites. It is
    also far enough for straight paths, which may pass sqrt(2) times nearer than they end.
    """
    least_um = 1.01 * math.sqrt(2) * clearance.apart_um
    pitch_um = max(_spacing_um(sites.positions_um, 0.0), *least_um[:2])
    gap_um = np.maximum(min(_spacing_um(targets_um, pitch_um), 2 * pitch_um), least_um)
    places = sites[np.flatnonzero(_beyond(sites.positions_um, targets_um, gap_um))]
    places, waiting = (Sites(s.positions_um, 0 * s.species, s.planes) for s in (places, spare))
    for plane in np.unique(spare.planes):
        here = spare.planes == plane
        if (short := here.sum() - np.sum(places.planes == plane)) > 0:
            taken_um = np.vstack(
                [places.positions_um, clearance.parking_um, *clearance.avoid_um.values()]
            )
            margin = math.ceil(gap_um[0] / pitch_um + math.sqrt(short))
            new_um = _lattice(spare.positions_um[here], pitch_um, margin)
            new_um = new_um[
                _beyond(new_um, targets_um, gap_um)
                & _beyond(new_um, taken_um, np.maximum(pitch_um, least_um))
                & (new_um == new_um.clip(*clearance.box_um)).all(axis=1)
            ]
            if len(new_um) < short:
                raise PlanError("bad_traps", f"keep_spare: there is no room for {len(spare)} atoms")
            places += Sites(new_um, np.zeros(len(new_um), int), np.full(len(new_um), plane))
    chosen: Integers = sort_atoms(places, waiting)[1]
    return Sites(places.positions_um[chosen], spare.species, spare.planes)


def _spacing_um(points_um: Floats, alone_um: float) -> float:
    if len(points_um) < 2:
        return alone_um
    return float(np.median(KDTree(points_um).query(points_um, [2])[0]))


def _beyond(points_um: Floats, others_um: Floats, gap_um: Floats) -> Bools:
    checkpoint()
    distances = KDTree(others_um / gap_um).query(points_um / gap_um, distance_upper_bound=0.99)[0]
    return np.isinf(distances)


def _lattice(atoms_um: Floats, pitch_um: float, margin: int) -> Floats:
    """Return a square lattice through the first atom, which goes `margin` sites beyond them all."""
    offsets = (atoms_um - atoms_um[0])[:, :2] / pitch_um
    low, high = np.floor(offsets.min(axis=0)) - margin, np.ceil(offsets.max(axis=0)) + margin
    steps = np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1, :1]
    return atoms_um[0] + pitch_um * steps.reshape(3, -1).T
