"""One virtual environment per peer, because their requirements conflict.

They live in the folder that GPFLOW_VF_PEERS names, by default .venv-peers in the repository.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / ".venv-peers"

# These versions need Python 3.11 or 3.12.
REQUIREMENTS = {
    "smt": ["smt==2.15.0", "numpy==2.4.6", "scipy==1.17.1", "scikit-learn==1.9.1"],
    "emukit": [
        "emukit==0.5.1",
        "GPy==1.16.1",
        "paramz==0.10.0",
        "numpy==2.4.6",
        "scipy==1.17.1",
        "matplotlib==3.11.2",
    ],
    "gpboost": ["gpboost==1.8.0", "numpy==2.4.6", "scipy==1.17.1"],
    "trieste": [
        "trieste==4.6.1",
        "gpflow==2.11.2",
        "tensorflow==2.18.1",
        "tensorflow-probability==0.25.0",
        "tf-keras==2.18.0",
        "numpy==1.26.4",
        "scipy==1.17.1",
    ],
}
# Those for samples of any size; GPBoost is for large ones with two levels.
PEERS = ("smt", "emukit", "trieste")


def peer_python(name: str) -> Path:
    """Return the interpreter of a peer's environment, creating the environment if it is missing."""
    if name not in REQUIREMENTS:
        raise ValueError(f"Unknown peer {name!r}; choose from {', '.join(REQUIREMENTS)}.")
    folder = Path(os.environ.get("GPFLOW_VF_PEERS", DEFAULT_FOLDER)).resolve() / name
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not folder.exists():
        print(f"Installing {name} into {folder}", file=sys.stderr)
        try:
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            install = [python, "-m", "pip", "install", "--quiet", *REQUIREMENTS[name]]
            subprocess.run(install, check=True, stdout=sys.stderr)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)  # or the next run would take it as complete
            raise
    if not python.exists():
        raise FileNotFoundError(f"{folder} is not a virtual environment; remove it and rerun.")
    return python
