"""Hidden states, subjects that differ and jumps: how often each is found, and at what cost.

python -m experiments.studies [hidden] [lorenz] [alike] [subjects]
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import torchisindy as ti
from experiments import textbook
from experiments.running import chosen_parts, one_thread, publish
from experiments.subjects import solve, wells
from experiments.systems import chaotic_systems, noisy

STEP = textbook.TIMES[1]


def timed(*args, **options):
    start = time.process_time()
    model = ti.fit(*args, **options)
    return model, time.process_time() - start


def size(model):
    return sum(map(len, model.coefficients().values()))


def last_state_hidden(number):
    """It is found if it has at most one term too many, and forecasts a third run to 5%."""
    runs, true = textbook.system(number)
    x = [noisy(run, 0.01, seed) for seed, run in enumerate(runs)]
    ti.fit(x, STEP)  # The kernels load here.
    seen = timed(x, STEP)[1]
    model, seconds = timed([run[:, :-1] for run in x], STEP, hidden=1)
    fresh = textbook.path(textbook.rates_of(number), 0.6 * runs[0][0] + 0.5 * runs[1][0])[:, :-1]
    run = model.free_run(noisy(fresh, 0.01, 2)[:45], STEP, warmup=30)
    miss = np.sqrt(np.square((run - fresh[:45])[30:] / fresh.std(0)).mean())
    terms = sum(map(len, true))
    return terms, size(model), size(model) <= terms + 1 and miss < 0.05, seen, seconds


def hidden(pool):
    numbers = [n for n in textbook.TABLE if len(textbook.system(n)[1] or ()) in (2, 3)]
    results = list(pool.map(last_state_hidden, numbers))
    rows = [
        [number, true, terms, "yes" if found else "no", f"{seconds:.1f}", f"{seconds / seen:.0f}"]
        for number, (true, terms, found, seen, seconds) in zip(numbers, results, strict=True)
    ]
    _, _, found, seen, seconds = np.transpose(results)
    medians = f"{np.median(seconds):.1f}", f"{np.median(seconds / seen):.0f}"
    rows.append(["all, or the median", "", "", f"{found.sum():.0f} of {len(found)}", *medians])
    header = ["system", "true terms", "terms", "found", "seconds", "over its time with all states"]
    publish("hidden", header, rows)


def lorenz_without_z(seed):
    def rates(x, y, z):
        return 10 * (y - x), 28 * x - y - x * z, x * y - 8 / 3 * z

    start = np.random.default_rng(seed).normal([0, 0, 25], 5)
    x = solve(rates, start, np.arange(1200) * 0.01)[200:, :2]
    model, seconds = timed(noisy(x, 0.01, seed), 0.01, hidden=1)
    found = model.coefficients()
    # Shifting z by 28 trades the term x in y for a constant in z.
    is_exact = size(model) == 7 and "x0*h0" in found["x1"] and {"h0", "x0*x1"} <= set(found["h0"])
    return is_exact, seconds


def lorenz(pool):
    exact, seconds = np.transpose(list(pool.map(lorenz_without_z, range(10))))
    row = [len(exact), f"{exact.sum():.0f}", f"{np.median(seconds):.0f}"]
    publish("hidden_lorenz", ["records", "with the seven terms", "median seconds"], [row])


def alike_runs(number):
    """Fit four runs of one textbook system. Return whether anything varies, and anything jumps."""
    first, second = np.array(textbook.TABLE[number]["starts"], float)
    starts = [share * first + (1 - share) * second for share in (0, 0.3, 0.7, 1)]
    x = [
        noisy(textbook.path(textbook.rates_of(number), start), 0.02, k)
        for k, start in enumerate(starts)
    ]
    model, seconds = timed(x, STEP)
    pooled = timed(x, STEP, vary=False)[1]
    return bool(model.report.spread), has_a_jump(model), seconds, pooled


def chaotic_record(name):
    system = chaotic_systems()[name]
    return has_a_jump(ti.fit(noisy(system.record(2000), 0.01), system.dt))


def has_a_jump(model):
    return any("in the state" in what for what in model.report.left_out)


def alike(pool):
    results = dict(zip(textbook.TABLE, pool.map(alike_runs, textbook.TABLE), strict=True))
    rows = []
    for name, is_polynomial in [("polynomial", True), ("other", False)]:
        own = [r for n, r in results.items() if bool(textbook.system(n)[1]) == is_polynomial]
        varies, jumps, seconds, pooled = np.transpose(own)
        ratio = f"{np.median(seconds / pooled):.2f}"
        rows.append([f"textbook, {name}", len(own), int(varies.sum()), int(jumps.sum()), ratio])
    jumps = list(pool.map(chaotic_record, chaotic_systems()))
    rows.append(["chaotic, one run", len(jumps), "", sum(jumps), ""])
    header = ["records", "count", "with a spread", "with a jump", "median time over `vary=False`"]
    publish("alike", header, rows)


def subjects(_):
    one_thread()
    ti.fit(*wells(5)[:2])  # The kernels load here.
    seconds = {
        count: np.median([timed(*wells(count, seed=seed)[:2])[1] for seed in range(5)])
        for count in (20, 200, 2000)
    }
    rows = [[count, f"{s:.1f}", f"{s / seconds[20]:.1f}"] for count, s in seconds.items()]
    publish("subjects", ["subjects", "median seconds", "over that of 20"], rows)


def main():
    parts = {part.__name__: part for part in (hidden, lorenz, alike, subjects)}
    with ProcessPoolExecutor(2, get_context("spawn"), one_thread) as pool:
        for name in chosen_parts(__doc__, list(parts)):
            parts[name](pool)


if __name__ == "__main__":
    main()
