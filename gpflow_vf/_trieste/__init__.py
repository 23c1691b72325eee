"""What the adapters in `gpflow_vf.trieste` are made of."""
