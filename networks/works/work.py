"""One change to a network."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Cable:
    """A type of low-voltage cable, with a neutral as thick as its phases.

    Attributes:
        rating_a: Of each conductor.
        resistance_ohm_per_km: Of one conductor, like `reactance_ohm_per_km`.
    """

    name: str
    rating_a: float
    resistance_ohm_per_km: float
    reactance_ohm_per_km: float


@dataclass(frozen=True)
class Work:
    """One change to one asset, from the network as it was read.

    Attributes:
        remedy: "tap", "rebalance", "export-limit", "transformer" or "line".
        asset: The name of a transformer, a home or a line. A tap may also be at `SOURCE`.
        size: In that order: the share by which the voltage rises, the number of the home's new
            phase at its bus, each home's most export in kW, the new rating in kVA, and the number
            of cables side by side.
    """

    remedy: str
    asset: str
    size: float
    cable: Cable | None = None
