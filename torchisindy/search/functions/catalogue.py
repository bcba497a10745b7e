"""The functions that `functions="auto"` offers to an equation."""

from collections.abc import Iterator, Sequence
from itertools import combinations, combinations_with_replacement

from torchisindy.language.algebra import denominator
from torchisindy.language.expressions import Call, Expression, quote
from torchisindy.language.numbers import unknowns
from torchisindy.language.signature import Signature

Group = tuple[str, ...]
"""Functions that enter together."""

HILL = "1/(1+({x}/?)^?)"
# Forms that have a pole in the range of the data drop out.
OF_ANY: list[Group] = [
    ("exp(?*{x})",),
    ("exp(?/{x})",),
    ("log({x})",),
    ("sqrt({x})",),
    ("1/{x}",),
    ("{x}^?",),
    ("1/(?+{x})",),
    ("1/(?+{x}^2)",),
    ("1/(?+{x}+?*{x}^2)",),
    (HILL,),
    ("tanh(?*{x})",),
    ("1/(1+exp(?*({x}-?)))",),
    ("sin(?*{x})",),
]
OF_ANGLES, OF_VELOCITIES = ("sin({x})", "cos({x})"), ("sign({x})", "abs({x})")
OF_CONTROLS = [("cos(?*{x})",), ("sin(?*{x}+?)",)]
# Of a sine in use. The last is the determinant of a mechanism's mass matrix.
OF_SINES = [("1/sin({x})",), ("1/cos({x})",), ("1/(?+cos({x}))",), ("1/(?+sin({x})^2)",)]
# The most variables whose difference from an equation's own is taken for an angle.
MOST_PARTNERS = 30


def offers(
    signature: Signature, e: int, suspects: Sequence[int], near: Sequence[int]
) -> Iterator[Group]:
    """Yield functions of the `suspects` among the inputs, for an equation in those `near`."""
    names = list(map(quote, signature.inputs))
    count = len(signature.variables)
    velocities = range(count, count * signature.order)
    for i in suspects:
        forms: list[Group] = [*OF_ANY, *OF_CONTROLS * (i >= len(signature.states))]
        forms += [OF_ANGLES] * (i not in velocities)
        forms += [OF_VELOCITIES] * (i in velocities or signature.order == 1)
        yield from (_of(group, names[i]) for group in forms)
    angles = [i for i in near if i not in velocities]
    pairs = [pair for pair in combinations(angles, 2) if not set(suspects).isdisjoint(pair)]
    yield from (_of(OF_ANGLES, f"{names[i]}-{names[j]}") for i, j in pairs)
    # A product of sines may pay where neither does.
    alone = [names[i] for i in angles if i in suspects]
    if len(alone) > 1:
        yield _of(OF_ANGLES, *alone)
        yield _of(OF_ANGLES, *alone, *(f"{names[i]}-{names[j]}" for i, j in pairs))
    if signature.kind != "regression" and 2 < count <= MOST_PARTNERS and e % count in suspects:
        links = (sorted([e % count, j]) for j in range(count) if j != e % count)
        yield _of(OF_ANGLES, *(f"{names[i]}-{names[j]}" for i, j in links))


def followers(template: Expression) -> Iterator[Group]:
    """Yield the functions that are worth trying once `template` is in use."""
    if (
        isinstance(template, Call)
        and template.function in ("sin", "cos")
        and not unknowns(template)
    ):
        yield from (_of(group, str(template.argument)) for group in [OF_ANGLES, *OF_SINES])


def longer_denominators(template: Expression, names: Sequence[str]) -> Iterator[str]:
    """Yield the template with one more term below the line, whose number comes last."""
    if (below := denominator(template)) and str(below).startswith("?+"):
        quoted = list(map(quote, names))
        pairs = combinations_with_replacement(quoted, 2)
        terms = [*quoted, *(f"{a}^2" if a == b else f"{a}*{b}" for a, b in pairs)]
        held = str(below).replace("?*", "").split("+")
        yield from (f"1/({below}+?*{term})" for term in terms if term not in held)


def whole_hill(
    template: Expression, numbers: Sequence[float]
) -> tuple[str, tuple[float], int] | None:
    """Return a Hill function as `x^power / (K + x^n)`, if its exponent is near 1 or 2 in size.

    Gives that denominator's template, K, and the power.
    """
    x = quote(min(template.names))
    if str(template).replace("+abs(", "+(") != HILL.format(x=x) or (
        n := round(abs(numbers[1]))
    ) not in (1, 2):
        return None
    return f"1/(?+{x}{'^2' * (n - 1)})", (numbers[0] ** n,), n * (numbers[1] < 0)


def _of(group: Group, *arguments: str) -> Group:
    return tuple(form.format(x=x) for x in arguments for form in group)
