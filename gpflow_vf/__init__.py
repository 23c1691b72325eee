"""Variable-fidelity surrogate models for GPflow."""
