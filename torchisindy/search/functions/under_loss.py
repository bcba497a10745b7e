"""The numbers inside a layer's functions under a general loss: first guesses, and Newton steps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchisindy.evidence.loss.evidence import LossEvidence
from torchisindy.evidence.newton import ROUGH_STEPS
from torchisindy.language.algebra import multiply_out
from torchisindy.language.expressions import ARRAYS
from torchisindy.language.numbers import (
    derivative,
    filled,
    guessed,
    number_name,
    unknowns,
)
from torchisindy.language.terms import Equation, in_order, monomials, multiply, without
from torchisindy.language.vocabulary import Vocabulary
from torchisindy.search import newton
from torchisindy.search.candidates import orthogonalise
from torchisindy.search.functions.draws import draws, usable
from torchisindy.search.rules import Rules
from torchisindy.search.stages import Search, merged
from torchisindy.tensors import to_numpy


def inputs_of(evidence: LossEvidence) -> dict[str, np.ndarray]:
    """Return the inputs that the first process's layer meets, by name."""
    x = evidence.probe.broadcast(to_numpy(evidence.inputs.x))
    return dict(zip(evidence.probe.vocabulary.inputs, x, strict=True))


def with_guesses(start: LossEvidence, search: Search) -> Vocabulary:
    """A number that has no guess takes the draw whose function would lower the loss most."""
    probe = start.probe
    vocabulary = probe.vocabulary
    used = [{t: c for t, c in e.items() if c} for e in search.equations]
    values = inputs_of(start)
    numbers = np.array(vocabulary.numbers)
    options = {}
    for f in dict.fromkeys(vocabulary.owners):
        template = vocabulary.templates[f]
        given = np.array([unknown.guess for unknown in unknowns(template)], float)
        if np.isnan(given).any():
            drawn = draws(template, values, list(values.values()))
            drawn, _ = usable(template, np.where(np.isnan(given), drawn, given), values, values)
            if len(drawn):
                options[f] = np.unique(drawn, axis=0)
                numbers[np.equal(vocabulary.owners, f)] = options[f][0]
    linear = list(monomials(range(len(values)), 1))
    for f, drawn in options.items():
        texts = [str(filled(guessed(vocabulary.templates[f], each))) for each in drawn]
        wide = Vocabulary(vocabulary.inputs, [*vocabulary.with_numbers(numbers).functions, *texts])
        terms = [multiply(p, g) for p in linear for g in range(len(vocabulary), len(wide))]
        known = {e: in_order([*linear, *each]) for e, each in enumerate(used)}
        evidence = LossEvidence(start.source.with_vocabulary(wide), used)
        moments = evidence.sketch({e: [*each, *terms] for e, each in known.items()})
        found = orthogonalise(moments, search.rules, dict(enumerate(used)), known).values()
        gains = [(child.gain, term[-1]) for each in found for term, child in each.items()]
        best = probe.broadcast(max(gains, default=(0, len(vocabulary)))[1])
        numbers[np.equal(vocabulary.owners, f)] = drawn[best - len(vocabulary)]
    return vocabulary.with_numbers(numbers)


def gains(vocabulary: Vocabulary, values: dict[str, np.ndarray]) -> list[float]:
    """Return, for each number, the move that changes its function by about its own size."""
    at = values | vocabulary.named_numbers(np.array(vocabulary.numbers))
    found = []
    for k, f in enumerate(vocabulary.owners):
        formula = vocabulary.formula(f)
        slope = derivative(formula, number_name(k)) or formula
        size, steepness = (
            np.sqrt(np.mean(each.evaluate(at, ARRAYS) ** 2)) for each in (formula, slope)
        )
        found.append(float(np.nan_to_num(size / steepness, posinf=0)))
    return found


def tune(evidence: LossEvidence, rules: Rules, which: list[int], price: float) -> LossEvidence:
    """Move the numbers, and drop the terms that only made up for them, while the loss agrees.

    It may rise by `price` for each term that is dropped.
    """
    evidence = _converged(evidence, rules, which, price)
    for e in which:
        for simpler in _simpler(evidence.probe.vocabulary, evidence.equations[e]):
            trial = LossEvidence(evidence.source, merged(evidence.equations, {e: simpler}))
            if np.isfinite(trial.loss):
                trial = _converged(trial, rules, which, price)
            if evidence.probe.broadcast(trial.loss < evidence.loss + price):
                evidence = trial
                break
    return evidence


def _simpler(vocabulary: Vocabulary, equation: Equation) -> Iterator[Equation]:
    """Yield the equation with one term less, where linear algebra cannot foresee the move."""
    for f in dict.fromkeys(vocabulary.owners):
        held = in_order(term for term in equation if f in term)
        if len(held) > 1:
            yield {term: c for term, c in equation.items() if term != held[-1]}
        if f in vocabulary.denominators:  # 1 - K/(K+x) is x/(K+x).
            below = multiply_out(vocabulary.denominators[f])
            index = {factor: i for i, factor in enumerate(vocabulary.factors)}
            rest = [(term, c) for term, c in below.items() if term and index.keys() >= set(term)]
            for term in held if len(rest) == 1 else ():
                if (parent := without(term, f)) in equation:
                    [(factors, weight)] = rest
                    one = {
                        multiply(term, *map(index.__getitem__, factors)): equation[parent] * weight
                    }
                    yield {t: c for t, c in equation.items() if t not in (term, parent)} | one


def _converged(
    evidence: LossEvidence, rules: Rules, which: list[int], price: float
) -> LossEvidence:
    evidence = newton.minimise(evidence, rules, which)
    for _ in range(ROUGH_STEPS):
        moved = _step(evidence, rules, which, price)
        if moved is None:
            break
        evidence = moved
    return evidence


def _step(now: LossEvidence, rules: Rules, which: list[int], price: float) -> LossEvidence | None:
    probe, vocabulary = now.probe, now.probe.vocabulary
    wide, tangents = vocabulary.with_tangents(now.equations)
    held: dict[int, list] = {e: [t for (i, _), t in tangents.items() if i == e] for e in which}
    if not any(held.values()):
        return None
    widened = replace(rules, vocabulary=wide, include=held)
    start = [each | dict.fromkeys(held.get(e, ()), 0.0) for e, each in enumerate(now.equations)]
    linear = newton.minimise(LossEvidence(now.source.with_vocabulary(wide), start), widened, which)
    linear, _ = newton.prune(linear, widened, which)

    # Each equation has its own step for a number. They are averaged by how much it moves them.
    sums = np.zeros((2, len(vocabulary.numbers)))
    for (e, k), term in tangents.items():
        if term in linear.equations[e]:
            energy = linear.inputs.grams({e: [term]})[e].item()
            sums[:, k] += energy * np.array([linear.equations[e][term], 1])
    step = probe.broadcast(sums[0] / sums[1].clip(1e-300))
    kept = [
        {t: c for t, c in each.items() if t not in held.get(e, ())}
        for e, each in enumerate(linear.equations)
    ]
    dropped = sum(map(len, now.equations)) - sum(map(len, kept))
    if not dropped and now.loss - linear.loss < newton.CONVERGED * now.noise.sum():
        return None
    for length in newton.STEP_LENGTHS:
        moved = vocabulary.with_numbers(vocabulary.numbers + length * step)
        trial = LossEvidence(now.source.with_vocabulary(moved), kept)
        if not probe.broadcast(moved.has_pole(to_numpy(now.inputs.x))) and np.isfinite(trial.loss):
            trial = newton.minimise(trial, rules, which)
            if probe.broadcast(trial.loss < now.loss + dropped * price):
                return trial
    return None
