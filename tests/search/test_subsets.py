from itertools import product

import numpy as np
import pytest

from torchisindy.search import subsets

PROBLEMS, ROWS, COLUMNS, PRICE = 20, 60, 7, 9.0


@pytest.fixture(scope="module")
def tables():
    """(problems, rows, 1 + columns): a target, then correlated columns, all of unit norm."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(PROBLEMS, ROWS, COLUMNS)) + rng.normal(size=(PROBLEMS, ROWS, 1))
    weights = rng.normal(size=(PROBLEMS, COLUMNS, 1)) * (rng.random((PROBLEMS, COLUMNS, 1)) < 0.5)
    tables = np.concatenate([x @ weights + 0.3 * rng.normal(size=(PROBLEMS, ROWS, 1)), x], axis=2)
    return tables / np.linalg.norm(tables, axis=1, keepdims=True)


def posed(tables, floor=1e-12):
    count, shape = len(tables), (len(tables), tables.shape[2] - 1)
    return subsets.Subsets(
        gram=tables.mT @ tables,
        independence=1e-10,
        problem=np.arange(count),
        rows=np.full(count, float(ROWS)),
        floor=np.full(count, floor),
        price=np.full(shape, PRICE),
        forced=np.zeros(shape, bool),
    )


def squares(table, chosen):
    y, x = table[:, 0], table[:, 1:][:, chosen]
    residual = y - x @ np.linalg.lstsq(x, y)[0]
    return residual @ residual


def criterion(table, chosen):
    return ROWS * np.log(squares(table, chosen)) + PRICE * chosen.sum()


def at_random():
    return np.random.default_rng(1).random((PROBLEMS, COLUMNS)) < 0.4


def test_solve_is_least_squares_on_each_problems_own_columns(tables):
    chosen = at_random()
    assert len(set(chosen.sum(1))) > 2
    fit = subsets.solve(posed(tables), chosen)
    for table, mask, found in zip(tables, chosen, fit.scatter(fit.coefficients), strict=True):
        assert found[mask] == pytest.approx(np.linalg.lstsq(table[:, 1:][:, mask], table[:, 0])[0])
        assert not found[~mask].any()


def test_moves_foresee_the_change_by_every_drop_addition_and_swap(tables):
    problems, chosen = posed(tables), at_random()
    fit = subsets.solve(problems, chosen)
    changes = subsets.moves(problems, chosen, fit)
    possible = np.isfinite(changes)
    sizes = chosen.sum(1)
    assert possible.sum((1, 2)).tolist() == ((1 + sizes) * (1 + COLUMNS - sizes)).tolist()
    for p, out, into in np.argwhere(possible):
        moved = chosen[p].copy()
        if out:
            moved[fit.index[p, out - 1]] = False
        if into:
            moved[into - 1] = True
        expected = criterion(tables[p], moved) - criterion(tables[p], chosen[p])
        assert changes[p, out, into] == pytest.approx(expected, abs=1e-7)


def test_descent_after_elimination_finds_the_best_of_all_subsets(tables):
    problems = posed(tables)
    everything = np.array(list(product([False, True], repeat=COLUMNS)))
    best = np.array([min(everything, key=lambda s: criterion(table, s)) for table in tables])
    assert 0 < best.mean() < 0.7
    start = subsets.eliminate(problems, np.ones_like(best))
    np.testing.assert_array_equal(subsets.descend(problems, start)[0], best)


def test_elimination_drops_what_refitting_after_each_drop_would(tables):
    kept = subsets.eliminate(posed(tables), np.ones((PROBLEMS, COLUMNS), bool))
    for table, found in zip(tables, kept, strict=True):
        places = list(range(COLUMNS))
        while places:
            rss = squares(table, places)
            rises = [squares(table, [k for k in places if k != j]) - rss for j in places]
            if min(rises) > PRICE * rss / (ROWS - len(places)):
                break
            del places[np.argmin(rises)]
        assert np.flatnonzero(found).tolist() == places


def test_each_trial_addition_is_the_best_beside_those_before_it(tables):
    start = at_random() & (np.arange(COLUMNS) < 4)
    extended = subsets.extend(posed(tables), start, 3)
    for table, chosen, found in zip(tables, start, extended, strict=True):
        places = np.flatnonzero(chosen).tolist()
        for _ in range(3):
            rss = {j: squares(table, [*places, j]) for j in range(COLUMNS) if j not in places}
            places.append(min(rss, key=rss.get))
        assert np.flatnonzero(found).tolist() == sorted(places)


def test_the_best_descent_is_the_best_of_the_descents_even_from_repeated_starts():
    rng = np.random.default_rng(0)
    common, difference, noise = rng.normal(size=(3, 2, ROWS, 1))
    tables = np.concatenate([difference + 0.01 * noise, common + 0.01 * difference, common], 2)
    problems = posed(tables / np.linalg.norm(tables, axis=1, keepdims=True))
    none, first = np.zeros((2, 2), bool), np.array([[True, True], [False, False]])
    chosen, score = subsets.best_descent(problems, [none, none, first, first])
    np.testing.assert_array_equal(chosen, first)
    np.testing.assert_allclose(score, subsets.descend(problems, first)[1])


def test_forced_column_stays_and_forbidden_column_never_enters(tables):
    problems, none = posed(tables), np.zeros((PROBLEMS, COLUMNS), bool)
    free = subsets.descend(problems, none)[0]
    assert not free[:, 0].all() and free[:, 1].any()
    problems.forced[:, 0], problems.price[:, 1] = True, np.inf
    start = subsets.eliminate(problems, subsets.extend(problems, problems.forced, 4))
    chosen = subsets.descend(problems, start)[0]
    assert chosen[:, 0].all() and not chosen[:, 1].any()


def test_copy_of_a_chosen_column_never_enters(tables):
    problems = posed(np.concatenate([tables, tables[..., 1:]], axis=2))
    chosen = subsets.extend(problems, np.zeros((PROBLEMS, 2 * COLUMNS), bool), 2 * COLUMNS)
    assert (chosen[:, :COLUMNS] != chosen[:, COLUMNS:]).all()


def test_nothing_is_bought_below_the_floor(tables):
    none = np.zeros((PROBLEMS, COLUMNS), bool)
    assert subsets.descend(posed(tables), none)[0].any()
    assert not subsets.descend(posed(tables, floor=10), none)[0].any()


def test_trial_additions_find_a_pair_that_pays_only_together():
    common, difference, noise = np.random.default_rng(0).normal(size=(3, ROWS))
    table = np.c_[difference + 0.01 * noise, common + 0.01 * difference, common][None]
    problems = posed(table / np.linalg.norm(table, axis=1, keepdims=True))
    none = np.zeros((1, 2), bool)
    assert not subsets.descend(problems, none)[0].any()
    assert subsets.eliminate(problems, subsets.extend(problems, none, 2)).all()
