"""Other packages' multi-fidelity models, each run in a virtual environment of its own."""

from .environments import PEERS
from .runner import Peer, run_peer

__all__ = ["PEERS", "Peer", "run_peer"]
