"""What the user allows and demands of each equation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import ceil, isfinite
from numbers import Real
from typing import Any

from torchisindy.data.record import Record
from torchisindy.evidence.trajectory.effects import POOLED, Variation
from torchisindy.language.constraints import Constraints
from torchisindy.language.signature import Signature
from torchisindy.language.terms import Equation, Term, columns_of, monomials, multiply
from torchisindy.language.vocabulary import Vocabulary

TermNames = Iterable[str] | Mapping[str, Iterable[str]] | None
"""Terms for all equations, or by equation."""

# Beyond this many factors, the terms per capita are too many to hold in every equation.
MOST_SPECIES = 100
# Two runs that differ may as well lack a term, so unless the user says so it takes this many.
FEWEST_SUBJECTS = 3


@dataclass(frozen=True)
class Rules:
    """Holds the factors that terms are made of, and the terms that each equation may have."""

    vocabulary: Vocabulary
    n_equations: int
    max_degree: int = 5
    expand: bool = True
    """False starts from the whole dictionary."""
    grows: bool = True
    """False allows no terms but the required ones."""
    include: dict[int, list[Term]] = field(default_factory=dict)
    exclude: dict[int, set[Term]] = field(default_factory=dict)
    fixed: dict[int, Equation] = field(default_factory=dict)
    unusable: frozenset[int] = frozenset()
    """Factors that the data gives no way to tell from others."""
    forgotten: frozenset[int] = frozenset()
    """Factors that a search does without, although it could use them."""
    settled: frozenset[int] = frozenset()
    """Equations that are wholly fixed."""
    levels: dict[int, int] = field(default_factory=dict)
    """Factors that take few values. With n values, the n-th power is a sum of lower ones."""
    function_prices: dict[int, float] = field(default_factory=dict)
    """What a model pays for using a function that was searched for, or that holds numbers."""
    constraints: Constraints | None = None
    orders: dict[int, int] = field(default_factory=dict)
    """Of the factors that are derivatives in space."""
    max_derivative: int = 0
    are_amounts: bool = False
    """Whether the equations are the rates of variables that are never negative."""
    variation: Variation = POOLED
    """The coefficients that may differ between runs."""

    @cached_property
    def factors(self) -> list[int]:
        return [f for f in range(len(self.vocabulary)) if f not in self.unusable | self.forgotten]

    @cached_property
    def searched(self) -> list[int]:
        """Return the equations that are not wholly fixed."""
        return [e for e in range(self.n_equations) if e not in self.settled]

    def allows(self, equation: int, term: Term) -> bool:
        """Say whether a search may choose `term`. Required terms need no permission."""
        if self._allows_any_product:
            return len(term) <= self.max_degree
        return (
            self.grows
            and self.is_small(term)
            and term not in self.exclude.get(equation, ())
            and self.unusable.isdisjoint(term)
            and self.forgotten.isdisjoint(term)
            and self.is_reduced(term)
        )

    @cached_property
    def _allows_any_product(self) -> bool:
        """Say whether only its degree can keep a term out. Most searches ask that very often."""
        limits = self.unusable, self.forgotten, self.levels, self.orders, self.vocabulary.functions
        return self.grows and not any(limits) and not any(self.exclude.values())

    def degree(self, term: Term) -> int:
        """Each derivative counts as one more."""
        return (
            len(term) + sum(self.orders.get(factor, 0) for factor in term)
            if self.orders
            else len(term)
        )

    def is_small(self, term: Term) -> bool:
        return len(term) <= self.max_degree and (
            not self.orders or self.degree(term) - len(term) <= self.max_derivative
        )

    @cached_property
    def breadth(self) -> int:
        """Count the ways to raise a degree by one: by a factor, or by a derivative."""
        plain = len(self.factors) - len(self.orders)
        slopes = list(self.orders.values()).count(1)
        return plain + ceil(slopes / max(plain, 1))

    def in_space(self, signature: Signature) -> "Rules":
        """Return the rules that know which inputs are derivatives, if the signature is a PDE's."""
        jets = enumerate(signature.jets if signature.space else ())
        orders = {f: order for f, jet in jets if (order := sum(jet.orders[1:]))}
        return replace(self, orders=orders, max_derivative=signature.max_derivative)

    def is_reduced(self, term: Term) -> bool:
        """Say whether no identity, and no factor's few levels, make `term` a sum of others."""
        for factor, count in self.levels.items():
            if term.count(factor) >= count:
                return False
        return self.vocabulary.is_reduced(term)

    def per_capita(self, equation: int) -> list[Term]:
        """Return the terms by which an amount grows at a linear rate per head, if it is one.

        That is Lotka and Volterra's form. Its terms are so like their own factors that a stepwise
        search goes astray, so searches also start from all of them at once.
        """
        if not self.are_amounts or len(self.factors) > MOST_SPECIES:
            return []
        terms = (multiply(term, equation) for term in monomials(self.factors, 1))
        return [term for term in terms if self.allows(equation, term)]

    def partners(self, dictionaries: Iterable[Iterable[Term]]) -> dict[int, list[Term]]:
        """Return the allowed terms that constraints tie to the terms of these dictionaries."""
        found: dict[int, list[Term]] = {}
        columns = columns_of(dictionaries)
        for e, term in self.constraints.partners(columns) if self.constraints else ():
            if self.allows(e, term):
                found.setdefault(e, []).append(term)
        return found

    def required(self, equation: int) -> list[Term]:
        return [*self.include.get(equation, ()), *self.fixed.get(equation, ())]


def make_rules(
    signature: Signature,
    vocabulary: Vocabulary,
    redundant: set[int],
    *,
    max_degree: int,
    expand: bool,
    include: TermNames,
    exclude: TermNames,
    fixed: Mapping[str, Mapping[str, float]] | None,
) -> Rules:
    """Parse the user's wishes. `redundant` numbers the variables and controls to do without."""
    names = signature.equations
    n = len(signature.variables)
    velocities = range(n if signature.order == 2 else 0)
    searched = {name: e for e, name in enumerate(names) if e not in velocities}
    included = _terms("include", include, searched, vocabulary)
    excluded = {e: set(t) for e, t in _terms("exclude", exclude, searched, vocabulary).items()}
    known: dict[int, Equation] = {e: {(n + e,): 1.0} for e in velocities}
    known |= _coefficients({} if fixed is None else fixed, searched, vocabulary)
    rules = Rules(
        vocabulary,
        len(names),
        max_degree=max_degree,
        expand=expand,
        include=included,
        exclude=excluded,
        fixed=known,
        unusable=_unusable(signature, vocabulary, redundant),
        settled=frozenset(velocities),
    )
    for e, banned in excluded.items():
        if both := banned.intersection(rules.required(e)):
            term = vocabulary.spell(min(both))
            raise ValueError(f"{term} is both required in and excluded from {names[e]}")
    return rules.in_space(signature)


def with_variation(rules: Rules, vary: TermNames | bool, record: Record) -> Rules:
    """Return the rules that know which coefficients differ between the runs of the `record`.

    A term that `vary` names for one equation must be in it. One that it names for all equations
    varies wherever it is chosen.
    """
    signature = record.signature
    if vary is None:
        has_subjects = len(record.runs) >= FEWEST_SUBJECTS and signature.kind != "regression"
        return replace(rules, variation=Variation(is_open=has_subjects))
    if vary is True:
        raise ValueError("`vary` must name terms, or be False to pool the runs, or None to decide")
    searched = {signature.equations[e]: e for e in rules.searched}
    named = _terms("vary", vary or None, searched, rules.vocabulary)
    columns = [(e, term) for e, terms in named.items() for term in terms]
    if not columns:
        return rules
    if len(record.runs) < 2:
        raise ValueError("`vary` needs several runs, but the record has only one")
    if signature.kind == "regression":
        raise ValueError("`vary` is for flows and maps, and this is a regression")
    tied = rules.constraints.tied(columns) if rules.constraints else set()
    for e, term in columns:
        if (e, term) in tied or term in [*rules.fixed.get(e, ()), *rules.exclude.get(e, ())]:
            raise ValueError(
                f"{rules.vocabulary.spell(term)} in {signature.equations[e]} cannot vary, since it "
                "is fixed, excluded or constrained"
            )
    include = dict(rules.include)
    for e, terms in named.items() if isinstance(vary, Mapping) or len(named) == 1 else ():
        include[e] = list(dict.fromkeys([*include.get(e, ()), *terms]))
    return replace(rules, include=include, variation=Variation(frozenset(columns)))


def as_texts(argument: str, given: Any) -> Sequence[str]:
    """Return the strings of an argument that lists them, is one, or is None."""
    if given is None:
        return []
    texts = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for text in texts:
        if not isinstance(text, str):
            raise ValueError(f"`{argument}` must list strings, but has {text!r}")
    return list(map(str, texts))


def _number(argument: str, name: str, searched: Mapping[str, int]) -> int:
    if name not in searched:
        known = ", ".join(list(searched)[:10]) + ", ..." * (len(searched) > 10)
        raise ValueError(f"`{argument}` names the equation {name!r}, which is none of {known}")
    return searched[name]


def _terms(
    argument: str, given: TermNames, searched: Mapping[str, int], vocabulary: Vocabulary
) -> dict[int, list[Term]]:
    def parse(texts: Any) -> list[Term]:
        return list(dict.fromkeys(map(vocabulary.parse, as_texts(argument, texts))))

    if isinstance(given, Mapping):
        return {_number(argument, name, searched): parse(texts) for name, texts in given.items()}
    terms = parse(given)
    return dict.fromkeys(searched.values(), terms) if terms else {}


def _coefficients(
    fixed: Any, searched: Mapping[str, int], vocabulary: Vocabulary
) -> dict[int, Equation]:
    if not isinstance(fixed, Mapping) or not all(isinstance(v, Mapping) for v in fixed.values()):
        raise ValueError(f"`fixed` must be shaped like {{equation: {{term: value}}}}, not {fixed}")
    known: dict[int, Equation] = {}
    for name, values in fixed.items():
        equation = known[_number("fixed", name, searched)] = {}
        for text, value in zip(as_texts("fixed", values), values.values(), strict=True):
            if not isinstance(value, Real) or not isfinite(value):
                raise ValueError(f"`fixed` needs a finite number for {text} in {name}: {value!r}")
            if (term := vocabulary.parse(text)) in equation:
                raise ValueError(f"`fixed` gives {vocabulary.spell(term)} in {name} twice")
            equation[term] = float(value)
    return known


def _unusable(signature: Signature, vocabulary: Vocabulary, redundant: set[int]) -> frozenset[int]:
    """Return the factors made only of `redundant` columns, their lags and their velocities."""
    if not redundant:
        return frozenset()
    n, states = len(signature.variables), len(signature.states)
    columns = [i % n if i < states else i - states + n for i in range(len(signature.inputs))]
    idle = {i for i, column in enumerate(columns) if column in redundant}
    return frozenset(f for f in range(len(vocabulary)) if vocabulary.inputs_of(f) <= idle)
