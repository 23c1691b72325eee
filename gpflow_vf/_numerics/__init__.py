"""Factorisations, the Gaussian density, snapshots and tracing. Nothing here knows of levels."""
