"""`python -m gpflow_vf` is the `gpflow-vf` command."""

from ._cli.main import run

if __name__ == "__main__":
    run()
