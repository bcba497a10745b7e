"""Repeat the paper's experiments, and write their plots and tables."""

import argparse
import warnings
from pathlib import Path

from experiments.paper import benchmark, known_systems, stages, sweeps, traffic
from experiments.paper.study import Study
from torchisindy import FitWarning


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer runs and smaller sweeps")
    parser.add_argument("--timed-only", action="store_true", help="only what timing.md needs")
    parser.add_argument("--traffic", type=Path, metavar="PATH", help="a CSV, or UCI's .mat file")
    parser.add_argument(
        "--output", type=Path, metavar="DIR", default=Path(__file__).parents[1] / "output" / "paper"
    )
    options = parser.parse_args(arguments)
    if options.timed_only and options.traffic is None:
        parser.error("--timed-only needs --traffic")
    try:
        volumes = None if options.traffic is None else traffic.load(options.traffic)
        options.output.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    study = Study(options.output, options.quick)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Sweeps go through poor settings on purpose.
        if not options.timed_only:
            known_systems.logistic_map(study)
            known_systems.lorenz(study)
            stages.against_beta(study)
            traffic.dictionary_sizes(study)
        if volumes is None:
            print("Skipped the traffic experiments: pass --traffic PATH to run them.")
        else:
            if not options.timed_only:
                traffic.predictions(study, volumes)
                traffic.agreement(study, volumes)
            study.table("timing", sweeps.run(study, volumes) + benchmark.run(study, volumes))
    print(f"Wrote the plots and tables to {options.output}")


if __name__ == "__main__":
    main()
