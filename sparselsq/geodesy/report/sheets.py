"""Detail sheets for a long, thin network, such as a railway, which one map would show as a smear."""

import numpy as np

_SIGHTS, _MOST_SHEETS = 10, 24  # the length of a sheet in typical sights, unless that takes more sheets
_THIN = 3.0  # the ratio of length to width from which the pieces count as strips
_FEWEST_POINTS = 30


def strips(places: np.ndarray, sight: float) -> list[dict[str, float]]:
    """The centre, length, width and direction of each sheet. `places` are east + i north."""
    if len(places) < _FEWEST_POINTS:
        return []
    local, forward = _aligned(places, 1)
    along = local.real
    count = min(_MOST_SHEETS, round(np.ptp(along) / (_SIGHTS * sight)))
    pieces = np.minimum((along - along.min()) / (np.ptp(along) or 1) * count, count - 1).astype(int)
    sheets = [_sheet(places[pieces == k], forward) for k in range(count) if (pieces == k).sum() > 1]
    # A piece of a wide network is a strip too, but across the whole.
    is_thin = count > 1 and np.median([max(one["length"], one["width"]) for one in sheets]) < np.ptp(along) / min(
        count / 1.5, _THIN
    )
    return sheets if is_thin else []


def _aligned(places: np.ndarray, forward: complex) -> tuple[np.ndarray, complex]:
    """The places about their mean, turned so that their longest extent is along the real axis, and that direction.

    Of its two senses, the one nearer to `forward` is taken.
    """
    offsets = places - places.mean()
    turn = np.exp(0.5j * np.angle((offsets**2).sum()))
    turn *= np.copysign(1, (turn / forward).real)
    return offsets / turn, turn


def _sheet(places: np.ndarray, forward: complex) -> dict[str, float]:
    local, turn = _aligned(places, forward)
    centre = (
        places.mean() + turn * complex(local.real.min() + local.real.max(), local.imag.min() + local.imag.max()) / 2
    )
    sizes = {"length": np.ptp(local.real), "width": np.ptp(local.imag)}
    return {"east": centre.real, "north": centre.imag, "turn": float(np.angle(turn))} | sizes
