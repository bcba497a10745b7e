"""What a column's name says about it, and how a name is kept plain text in a CSV file."""

import re
import unicodedata
from collections.abc import Sequence
from enum import IntEnum

import pandas as pd

from torchisindy.data.files.cells import Kind, kind_of

SAVED_INDEX = "Unnamed: 0"
"""pandas' name for an index that was saved without one."""


class TimeClaim(IntEnum):
    """How strongly a column claims to be time. The strongest claim wins."""

    NONE = 0
    POSSIBLE = 1
    """`T` may be a temperature and `hour` an input, so the values must agree."""
    YEAR = 2
    TIMESTAMPS = 3
    NAMED = 4


_SPAN = r"(?:[mnuμ]|milli|micro|nano)?(?:sec|second)s?|(?:min|minute|hr|hour|day|week|month)s?"
_TIME_UNIT = rf"(?:{_SPAN}|[mnuμ]?s|[hdya]|(?:yr|year)s?|utc|gmt)"
_TIME = (
    r"(?:(?:elapsed|sample|sampling|relative|rel|sim|simulation|unix|epoch|date) ?)?"
    r"(?:times?|time ?stamps?)|elapsed|tspan|zeit|temps|tiempo|tijd|время|時間|时间"
)
_DATE = r"dates?|date ?time|datum|fecha"
_UNIT = (
    r"[yzafpnuμmcdkMG]?(?:m|s|g|V|A|N|Pa|Hz|W|J|K|L|l|M|mol|rad|Nm|bar|Ohm|ohm|Ω)|°[CF]?|%|1"
    r"|(?i:deg(?:rees?|[CF])?|radians?|rpm|pp[mb]|dB|a\.?u\.?|units?|counts?|thousands|volts?|sequence)"
    rf"|h|(?i:{_SPAN}|(?:yr|year)s?)"
)
_RUN = (
    r"run|trial|test|exp|experiment|batch|rep|replicate|traj|trajectory|episode|segment|shot|site"
    r"|subj|subject|patient|participant|volunteer|individual|animal|mouse|rat|specimen|well"
    r"|person|child|tree|plant|chick|fish|dog|pig|cow|calf|flask|culture"
)
_VARIABLE = (
    r"var|variable|name|key|species|analyte|channel|sensor|signal|tag|quantity|parameter|measure"
    r"|metric|state"
)
_PREFIXES = {"n": 1e-9, "u": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0, "K": 1e3, "M": 1e6, "G": 1e9}
_NUMBERED = r"(?: ?(?:id|no|nr|number))?"
_UNITS = re.compile(rf"[(\[].*[)\]]|-*|(?:{_UNIT})(?:[/*· ](?:{_UNIT})|\^?-?\d)*")


def _words(name: str) -> str:
    """The lower-case words of a name: `Time_(s)` gives `time s`."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).lower()))


def time_claim(name: str) -> TimeClaim:
    words = _words(name)
    if words in ("x value", "in s"):  # LabVIEW's name, and some oscilloscopes'.
        return TimeClaim.NAMED
    if name == "t" or re.fullmatch(rf"(?:{_TIME}|{_DATE})(?: in)?(?: ?{_TIME_UNIT})?", words):
        return TimeClaim.NAMED
    if re.fullmatch(rf"(?:{_TIME}|{_DATE}) ?[(\[].*[)\]]", name.lower()):
        return TimeClaim.NAMED
    if re.fullmatch(rf"t(?: in)? {_TIME_UNIT}", words):
        may_be_temperature = re.fullmatch(r"T_.*|t_(?:min|[hdya])", name)
        return TimeClaim.POSSIBLE if may_be_temperature else TimeClaim.NAMED
    if re.fullmatch(r"years?|yr|jahr|année|año", words):
        return TimeClaim.YEAR
    return TimeClaim.POSSIBLE if re.fullmatch(rf"t|{_SPAN}", words) else TimeClaim.NONE


def names_a_date(name: str) -> bool:
    return re.fullmatch(_DATE, _words(name)) is not None


def names_a_saved_index(name: str) -> bool:
    saved = r"unnamed 0(?: \d+)?|index|level 0|index level 0|row ?names?"
    return name == "...1" or re.fullmatch(saved, _words(name)) is not None


def names_a_counter(name: str) -> bool:
    counted = "row|sample|step|record|scan|obs|point|line|sequence|seq|counter"
    short = "i|k|n|id|idx|no|nr"
    return (
        name == "#" or re.fullmatch(rf"{short}|(?:{counted}){_NUMBERED}", _words(name)) is not None
    )


def names_a_clock(name: str) -> bool:
    """Say whether it is like `age` or `day`, which may start again for each subject."""
    clock = rf"age|tad|tafd|tald|tsld|dpi|dap|das|{_SPAN}"
    return re.fullmatch(rf"(?:{clock})(?:(?: in)? {_TIME_UNIT})?", _words(name)) is not None


def names_a_scopes_axis(names: Sequence[str]) -> bool:
    """Say whether the first name is an oscilloscope's `X`, which stands before its channels."""
    first, *others = map(_words, names)
    are_channels = all(re.match(r"(?:ch|chan|channel) ?[\da-d]\b", name) for name in others)
    return first in ("x", "x axis") and are_channels


def names_the_channels(key: str) -> bool:
    """Say whether a row of settings with this key holds the channels' names."""
    keys = r"(?:trace|channel|signal)? ?(?:names?|labels?)|channel ?(?:data|title)?"
    return re.fullmatch(keys, _words(key)) is not None


def names_a_start(name: str) -> bool:
    return (
        re.fullmatch(r"start(?: time)?|[tx] ?0|x ?(?:zero|origin)|hoffset", _words(name))
        is not None
    )


def is_time_unit(unit: str) -> bool:
    return re.fullmatch(rf"(?:in )?(?:{_SPAN}|[mnuμ]?s)", _words(unit)) is not None


def mentions_time(name: str) -> bool:
    clocks = {"time", "elapsed", "clock", "timer", "millis", "micros"}
    return not clocks.isdisjoint(_words(name).split())


def hints_at_time(name: str) -> bool:
    """As `NominalTime` and `hours_post_dose` do, and Simulink's and Arduino's names for it."""
    hints = rf"time|elapsed|clock|^(?:{_SPAN}) |^(?:tout|millis|micros)$"
    return re.search(hints, _words(name)) is not None


def names_a_run(name: str) -> bool:
    named = names_an_identifier(name) or re.fullmatch(rf"(?:{_RUN}){_NUMBERED}", _words(name))
    return bool(named) and not names_a_variable(name)


def names_an_identifier(name: str) -> bool:
    return re.fullmatch(r"(?:.* )?id", _words(name)) is not None


def names_a_variable(name: str) -> bool:
    return re.fullmatch(rf"(?:{_VARIABLE})(?: name|{_NUMBERED})", _words(name)) is not None


def names_a_value(name: str) -> bool:
    return _words(name) in {"value", "values", "val", "reading", "measurement"}


def names_a_remark(name: str) -> bool:
    return (
        re.fullmatch(r"(?:remark|comment|note|annotation|description|event)s?", _words(name))
        is not None
    )


def step_in(name: str, value: float) -> float | None:
    """The step between samples, if a setting of this name gives it as a time or a rate."""
    words = _words(name)
    period = (
        r"ts|dt|(?:time )?step|(?:sampl(?:e|ing)|time) ?(?:period|interval)|sampl(?:e|ing) time"
        r"|(?:[xt] ?)?inc(?:rement)?|delta [xt]|hresolution"
    )
    if step := re.fullmatch(rf"(?:{period})(?: ([mnuμ]?)(?:s|sec|seconds?))?", words):
        return value * _PREFIXES[step[1] or ""]
    rate = r"fs|sampl(?:e|ing) ?(?:rate|frequency)"
    if found := re.fullmatch(rf"(?:{rate})(?: ([kmg]?)(?:hz|sa? s|sps))?", words):
        return 1 / value / _PREFIXES[(found[1] or "").upper()]
    return None


def is_unit(cell: str) -> bool:
    return _UNITS.fullmatch(unicodedata.normalize("NFKC", cell)) is not None


def tidy(name: object) -> str:
    """A name on one line, without control characters."""
    spaced = " ".join(str(name).split())
    return "".join(filter(str.isprintable, spaced))


def spelled_alike(cells: pd.Series) -> pd.Series:
    """Labels without slips of typing: in spaces, in Unicode's forms, or once or twice in case."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells
    exact: dict[str, str] = {}
    caseless: dict[str, str] = {}
    spelling = {}
    for cell, count in cells.value_counts().items():  # The commonest spelling comes first.
        plain = unicodedata.normalize("NFKC", tidy(cell))
        usual = caseless.setdefault(plain.casefold(), tidy(cell))
        spelling[cell] = exact.setdefault(plain, usual if count <= 2 else tidy(cell))
    return cells.map(spelling)


def escape(name: str) -> str:
    """Put a spreadsheet's text mark before what might be taken for a formula, value or comment."""
    return "'" + name if _needs_escape(name) else name


def unescape(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _needs_escape(cell[1:]) else cell


def _needs_escape(name: str) -> bool:
    return not name[:1].isidentifier() or kind_of(name) is not Kind.TEXT
