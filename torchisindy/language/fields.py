"""The factors of a PDE: fields, their derivatives, the coordinates, and functions of them all."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from torchisindy.language.parser import parse
from torchisindy.language.signature import Signature
from torchisindy.language.vocabulary import Vocabulary


def with_coordinates(signature: Signature, texts: Iterable[str]) -> Signature:
    """Return the signature whose inputs hold the coordinates that these expressions use."""
    plain = replace(signature, coordinates=())
    used = {name for text in texts for name in parse(text).names} - set(plain.inputs)
    return replace(plain, coordinates=tuple(name for name in plain.axis_names if name in used))


def field_language(signature: Signature, functions: Sequence[str]) -> tuple[Signature, Vocabulary]:
    """Return the signature and the vocabulary that have these functions.

    A bare name such as "sin" stands for that function of each field, and "x" for the coordinate.
    """
    texts = [functions] if isinstance(functions, str) else functions
    bare = [text for text in texts if text.isidentifier() and text not in signature.axis_names]
    signature = with_coordinates(signature, (text for text in texts if text not in bare))
    fields = signature.variables + signature.controls
    each = (
        Vocabulary(fields if text in bare else signature.inputs, text)
        for text in texts
        if text not in signature.coordinates
    )
    return signature, Vocabulary(signature.inputs, [text for one in each for text in one.functions])
