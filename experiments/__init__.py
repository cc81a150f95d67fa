"""The experiments of the paper, and the benchmarks. Run each as `python -m experiments.NAME`."""
