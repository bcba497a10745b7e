"""A pharmacometric table, as NONMEM, nlmixr2 and Monolix read it: one row for each event.

EVID is 0 for a measurement in DV, 1 for a dose in AMT, 2 for neither, 3 for a reset, and 4 for a
reset with a dose. MDV marks a DV that is not to be used. ADDL repeats a dose at intervals of II.
"""

import numpy as np
import pandas as pd

from torchisindy.data.files.columns import Columns
from torchisindy.data.files.names import spelled_alike
from torchisindy.data.files.sheet import counted, listed
from torchisindy.data.times import apart

REQUIRED = "ID", "TIME", "DV"
EVENTS = "AMT", "EVID", "MDV"
OPTIONAL = "ADDL", "II", "CMT", "DVID", "RATE", "SS", "CENS"
UNSUPPORTED = {
    "RATE": "an infusion; give its rate as a column of an ordinary table, and name that with --u",
    "SS": "a dose at steady state; list the earlier doses instead, with ADDL and II",
}
# How a value below the limit of quantification is written.
BELOW_LIMIT = r"(?i)\s*(b?lo?q|bql|<.*)\s*"
# Far more than any study gives, while a mistyped ADDL fails at once.
MOST_DOSES = 1_000_000

Runs = list[tuple[pd.DataFrame, np.ndarray]]


def event_columns(columns: Columns) -> dict[str, int]:
    """Return the places of the format's columns by name, or none if it is another format."""
    names = [name.lstrip("#@").strip().upper() for name in columns.sheet.names]
    found = {name: names.index(name) for name in REQUIRED + EVENTS + OPTIONAL if name in names}
    options = columns.options
    is_open = not options.long and options.runs is not False and options.time is not False
    is_open = is_open and str(options.time or "TIME").upper() == "TIME"
    is_open = is_open and all(name.upper() in ("DV", "AMT") for name in options.columns or ())
    is_open = is_open and all(name.upper() == "ID" for name in options.runs or ())
    is_such = is_open and all(name in found for name in REQUIRED) and found.keys() & set(EVENTS)
    return found if is_such else {}


def read_events(columns: Columns, places: dict[str, int]) -> tuple[Runs, tuple[str, ...]]:
    """Return a run for each subject, and the names of the columns that hold its doses."""
    sheet = columns.sheet
    is_below = sheet.frame[places["DV"]].astype(str).str.fullmatch(BELOW_LIMIT, na=False)
    sheet.frame[places["DV"]] = sheet.frame[places["DV"]].mask(is_below)
    numeric = {
        name: columns.floats(k) for name, k in places.items() if name not in ("ID", "CMT", "DVID")
    }
    rows = pd.DataFrame(numeric).reindex(columns=[*REQUIRED[1:], *EVENTS, *OPTIONAL])
    rows = rows.fillna(dict.fromkeys(["AMT", "MDV", *OPTIONAL], 0.0))
    rows["EVID"] = rows.EVID.fillna(1.0 * (rows.AMT != 0))
    rows["CENS"] = rows.CENS.mask(is_below, 1.0)
    _check(columns, places, rows)

    subject = spelled_alike(sheet.frame[places["ID"]])
    resets = rows.EVID.isin([3, 4]) & subject.duplicated()
    rows["run"] = rows.groupby([subject, resets.groupby(subject).cumsum()], sort=False).ngroup()
    is_dose = rows.EVID.isin([1, 4])
    is_value = (rows.EVID == 0) & (rows.MDV == 0) & (rows.CENS == 0) & rows.DV.notna()
    labels = {name: sheet.frame[places[name]] for name in ("DVID", "CMT") if name in places}
    values = _by_label(
        sheet.names[places["DV"]], rows.DV.where(is_value), next(iter(labels.values()), None)
    )
    doses = _by_label(sheet.names[places.get("AMT", 0)], rows.AMT.where(is_dose), labels.get("CMT"))
    if values.empty:  # A plan of doses and times, for a forecast.
        values[sheet.names[places["DV"]]] = np.nan
    events = pd.concat([rows[["run", "TIME", "ADDL", "II"]], values, doses.fillna(0.0)], axis=1)
    events = _with_repeats(events.assign(is_dose=is_dose))

    runs = []
    for _, own in events.groupby("run"):
        own = own.sort_values("TIME", kind="stable")
        # A value in a dose's own row is measured after it, so only an earlier one stands apart.
        times = apart(own.TIME.to_numpy(), own.is_dose.to_numpy())
        is_after = own.is_dose.groupby(own.TIME).cummax() & ~own.is_dose
        times = pd.Series(times).mask(is_after.to_numpy()).ffill().to_numpy()
        by_time = own.groupby(times)
        means = by_time[list(values)].mean().join(by_time[list(doses)].sum())
        runs.append((means.reset_index(drop=True), means.index.to_numpy()))
    _note(
        columns,
        places,
        subject.nunique(),
        len(runs),
        int(events.is_dose.sum()),
        int((rows.CENS != 0).sum()),
    )
    return runs, tuple(doses)


def _check(columns: Columns, places: dict[str, int], rows: pd.DataFrame) -> None:
    faults = [(name, rows[name] != 0, f"marks {what}") for name, what in UNSUPPORTED.items()]
    faults += [
        ("ID", columns.sheet.frame[places["ID"]].isna(), "names no subject"),
        ("TIME", ~np.isfinite(rows.TIME), "is no time"),
        ("EVID", ~rows.EVID.isin(range(5)), "is none of 0 to 4"),
        (
            "ADDL",
            ~rows.ADDL.between(0, MOST_DOSES) | (rows.ADDL.cumsum() > MOST_DOSES),
            "is no likely count of doses",
        ),
        ("ADDL", (rows.ADDL > 0) & (rows.II <= 0), "repeats a dose, but II gives no interval"),
    ]
    for name, is_faulty, reason in faults:
        if is_faulty.any():
            raise ValueError(f"{columns.sheet.cite(places[name], is_faulty.idxmax())} {reason}")


def _by_label(name: str, values: pd.Series, labels: pd.Series | None) -> pd.DataFrame:
    """Return the `values` as one column, or as one for each of several compartments or kinds."""
    kinds = [] if labels is None else sorted(labels[values.notna()].dropna().unique())
    if len(kinds) < 2:
        return pd.DataFrame({name: values} if values.notna().any() else {}, values.index)
    spelled = (f"{kind:g}" if isinstance(kind, float) else str(kind) for kind in kinds)
    return pd.DataFrame(
        {f"{name}_{s}": values.where(labels == k) for s, k in zip(spelled, kinds, strict=True)}
    )


def _with_repeats(events: pd.DataFrame) -> pd.DataFrame:
    """Return the events, followed by a row for each additional dose."""
    counts = events.ADDL.where(events.is_dose, 0).astype(int)
    repeats = events.loc[events.index.repeat(counts)]
    repeats = repeats.assign(
        TIME=repeats.TIME + repeats.II * (1 + repeats.groupby(level=0).cumcount())
    )
    return pd.concat([events, repeats], ignore_index=True)


def _note(
    columns: Columns, places: dict[str, int], subjects: int, runs: int, doses: int, censored: int
) -> None:
    sheet = columns.sheet
    sheet.notes.append(
        f"a pharmacometric table of {counted(subjects, 'subject')} and {counted(doses, 'dose')}"
    )
    if runs > subjects:
        sheet.notes.append(f"{runs} runs, since each reset begins one")
    if censored:
        sheet.notes.append(f"left out {counted(censored, 'censored value')}")
    if others := [name for k, name in columns.labels().items() if k not in places.values()]:
        sheet.notes.append(f"left out {listed(others)}")
