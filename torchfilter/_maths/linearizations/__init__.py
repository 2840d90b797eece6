"""How a belief passes through a transition or an observation."""

# Pickles name it here.
from .unscented import SigmaPoints as SigmaPoints
