"""The places that sql/draw_srs.sql picks, computed in numpy.

A study draws a million of them, and sorting short rows of a matrix is ten times as fast as grouping and
ranking in the engine. No value of the frame is read, and the samples are the same.
"""

import numpy as np
import pyarrow as pa

from sqlsurvey.language.random import STEPS, uniform_array

_IN_CACHE = 32_768


def srs_picks(cells: pa.Table, seed: int, large: bool) -> pa.Table | None:
    """_replicate, _cell and _unit; or None if some cell's _k draws hold fewer than _n distinct places."""
    n, count, first, stream, draws = (
        cells[name].to_numpy() for name in ("_n", "_count", "_first", "_stream", "_k")
    )
    # Cells of about the same width share a matrix, since spare draws change nothing.
    widths = np.ceil(2 * np.log2(draws))
    owners, units = [], []
    for alike in (np.flatnonzero(widths == width) for width in np.unique(widths)):
        turns = np.arange(draws[alike].max())
        bits, step = len(turns).bit_length(), max(1, _IN_CACHE // len(turns))
        for part in (alike[at : at + step] for at in range(0, len(alike), step)):
            pointer = uniform_array(turns, seed, stream[part, None])
            if large:
                pointer += (uniform_array(turns, seed + 1, stream[part, None]) - 0.5) / STEPS
            packed = np.sort((pointer * count[part, None]).astype(np.int64) << bits | turns, axis=1)
            place, turn = packed >> bits, (packed & (2**bits - 1)).astype(np.int32)
            turn[:, 1:][place[:, 1:] == place[:, :-1]] = len(turns)
            last = np.sort(turn, axis=1)[np.arange(len(part)), np.minimum(n[part], len(turns)) - 1]
            if last.max() == len(turns) or n[part].max() > len(turns):
                return None
            owners.append(np.repeat(part, n[part]))
            units.append(place[turn <= last[:, None]])
    owner = np.concatenate(owners)
    columns = {name: cells[name].to_numpy()[owner] for name in ("_replicate", "_cell")}
    return pa.table({**columns, "_unit": first[owner] + np.concatenate(units)})
