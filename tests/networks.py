"""Simulated survey networks, with their true coordinates."""

from types import SimpleNamespace

import numpy as np

from sparselsq.geodesy import Network

GON = 200 / np.pi
SIGMA_DIRECTION, SIGMA_DISTANCE = 1e-3, 3e-3


def grid(side, seed=0):
    """Directions to up to 8 neighbours, and distances to the 4 nearest of them, each line once."""
    rng = np.random.default_rng(seed)
    i, j = np.divmod(np.arange(side * side), side)
    z = 100.0 * (i + 1j * j) + rng.uniform(-20, 20, (len(i), 2)) @ [1, 1j]
    steps = np.array([(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b])
    ti, tj = i[:, None] + steps[:, 0], j[:, None] + steps[:, 1]
    station, k = np.nonzero((np.minimum(ti, tj) >= 0) & (np.maximum(ti, tj) < side))
    target = (ti * side + tj)[station, k]
    lines, measured = z[target] - z[station], (target > station) & (abs(steps[k]).sum(axis=1) == 1)
    directions = GON * np.angle(lines) - rng.uniform(0, 400, len(z))[station]
    return SimpleNamespace(
        z=z,
        corners=[0, side - 1, side * (side - 1), side * side - 1],
        start=z + rng.uniform(-0.05, 0.05, (len(z), 2)) @ [1, 1j],
        station=station,
        target=target,
        measured=measured,
        directions=(directions + SIGMA_DIRECTION * rng.standard_normal(len(k))) % 400,
        distances=abs(lines) + SIGMA_DISTANCE * rng.standard_normal(len(k)),
    )


def network(g, free=False, starts=True, scale=1.0, **options):
    held = np.isin(np.arange(len(g.z)), [] if free else g.corners)
    z = np.where(held, g.z, g.start if starts else complex(np.nan, np.nan))
    net = Network(angle_unit="gon", **options)
    net.add_points(np.arange(len(z)), z.real, z.imag, fixed=np.where(held, "xy", ""), datum="xy" if free else "")
    net.add_directions(g.station, g.target, g.directions, sigma=SIGMA_DIRECTION)
    chosen = g.measured
    return net.add_distances(g.station[chosen], g.target[chosen], g.distances[chosen], sigma=scale * SIGMA_DISTANCE)


def gama(g):
    lines = ['<?xml version="1.0"?>', "<gama-local>", "<network>"]
    lines.append('<points-observations direction-stdev="10" distance-stdev="3">')
    for k, z in enumerate(g.start.tolist()):
        z, role = (g.z[k], "fix") if k in g.corners else (z, "adj")
        lines.append(f'<point id="{k}" x="{z.real:.8f}" y="{z.imag:.8f}" {role}="xy"/>')
    columns = (array.tolist() for array in (g.station, g.target, g.directions, g.distances, g.measured))
    last = None
    for station, target, direction, distance, measured in zip(*columns, strict=True):
        if station != last:
            lines.append("</obs>" * (last is not None) + f'<obs from="{station}">')
        lines.append(f'<direction to="{target}" val="{direction:.8f}"/>')
        lines += [f'<distance to="{target}" val="{distance:.8f}"/>'] * measured
        last = station
    return "\n".join([*lines, "</obs>", "</points-observations>", "</network>", "</gama-local>\n"])


def field_survey(seed, count=9, control=3):
    """Scattered points as north + i east, and rows [kind, station, target, value] to each one's nearest neighbours.

    The sigmas are 5 cc and 2 mm. The first points are the control, and lie far apart.
    """
    rng, spread = np.random.default_rng(seed), 130 * count**0.5
    z = list(spread * np.exp(2j * np.pi * (np.arange(control) + rng.uniform(0, 0.4, control)) / control))
    while len(z) < count:
        if abs(np.array(z) - (new := rng.uniform(-spread, spread, 2) @ [1, 1j])).min() > 90:
            z.append(new)
    z, rows = np.round(np.array(z) + (5_400_000 + 600_000j), 4), []
    near = np.zeros((count, count), bool)
    near[np.arange(count)[:, None], np.argsort(abs(z[:, None] - z), axis=1)[:, 1:5]] = True
    for station in range(count):
        zero = rng.uniform(0, 400)
        for target in np.flatnonzero(near[station] | near[:, station]).tolist():
            line = z[target] - z[station]
            rows.append(["direction", station, target, (GON * np.angle(line) - zero + rng.normal(0, 5e-4)) % 400])
            rows.append(["distance", station, target, abs(line) + rng.normal(0, 2e-3)])
    return z, rows


def tables(control, rows, unit="gon", above=""):
    """The CSV of a `field_survey`. Only the control has rows of points."""
    points = "".join(f"P{k},{z.real:.4f},{z.imag:.4f},xy\n" for k, z in enumerate(control))
    ends = {"direction": f"{unit},{5 if unit == 'gon' else 1.62}", "distance": "m,2"}
    lines = "".join(f"{kind},P{a},P{b},{value:.7f},{ends[kind]}\n" for kind, a, b, value in rows)
    return f"{above}id,x,y,fixed\n{points}kind,station,target,value,unit,sigma\n{lines}"
