"""The paper's experiments, benchmarks and worked examples. Run each with `python -m`."""
