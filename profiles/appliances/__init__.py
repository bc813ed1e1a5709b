"""What homes plug in. A new kind is a subclass of `Appliance`, and a line in `APPLIANCES`."""

from profiles.appliances.appliance import Appliance
from profiles.appliances.cars import Cars
from profiles.appliances.heat_pumps import HeatPumps

APPLIANCES: dict[str, type[Appliance]] = {
    "ev": Cars,
    "heat_pump": HeatPumps,
}
"""By the name of each one's section in a study. Its share is `NAME_share`, and its kW `NAME_kw`."""

__all__ = ["APPLIANCES", "Appliance", "Cars", "HeatPumps"]
