"""Benchmarks against SMT, Emukit and Trieste. Run them from the repository root."""
