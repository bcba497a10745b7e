"""Numbers that loggers write where they have no reading, such as -9999."""

import numpy as np
import pandas as pd

from torchisindy.data.files.sheet import listed

_NINES = [-99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, 999.9, 9999, 99999]
_CAMPBELL = [-6999, -7999, 6999, 7999]
_SCPI_OVERLOADS = [-9.9e37, 9.9e37, 9.91e37]
_CODES = np.array([*_NINES, *_CAMPBELL, *_SCPI_OVERLOADS])
_ISOLATION = 10
"""A code lies this many times further from the readings than any of those lies from the next."""
_FEWEST_READINGS = 10
"""A column of fewer different values may be a setting, whose levels can be anything."""


def without_codes(x: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Return the variables with NaN for each code that lies far from its column's readings."""
    suspects = x.columns[np.isin(x.min(), _CODES) | np.isin(x.max(), _CODES)]
    x = x.copy() if suspects.size else x
    found: dict[float, list[str]] = {}
    for name in suspects:
        for code in _isolated_codes(np.unique(x[name].dropna())):
            x[name] = x[name].mask(x[name] == code)
            found.setdefault(code, []).append(name)
    notes += [f"took {code:g} in {listed(names)} as missing" for code, names in found.items()]
    return x


def _isolated_codes(values: np.ndarray) -> list[float]:
    """Return the codes among a column's sorted, distinct values."""
    is_code = np.isin(values, _CODES)
    readings = values[~is_code & np.isfinite(values)]
    if len(readings) < _FEWEST_READINGS:
        return []
    distance = np.maximum(readings[0] - values, values - readings[-1])
    return list(values[is_code & (distance > _ISOLATION * np.diff(readings).max())])
