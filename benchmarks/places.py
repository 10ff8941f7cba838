"""Where the checkout lies, and the peers' data, which are under the GPL and so stay outside it."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PEER_DATA = ROOT.parent / "shared" / "peer-data"
