"""A trained PFA, and what it may be used for."""

import calendar
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hem import Batteries, BatteryRange, BatterySize, Problem, Schedule, Tariff, TieBreak
from pfa_models.controller import Controller, Weights
from pfa_models.errors import ModelError
from pfa_models.files import replacing
from pfa_models.model_file import Header, decode, encode
from pfa_models.scores import Scores


@dataclass(frozen=True)
class Trial:
    """How a reused PFA did on homes like those that it is to schedule.

    Attributes:
        scores: On homes or days that it has not learnt from.
        account: Whether it was tuned and why, with its share of the DP's saving.
        doubt: Where it still falls short, if it does.
    """

    scores: Scores
    account: str
    doubt: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Pfa:
    """A causal battery policy, scored for one tariff, battery range and step.

    It comes from `train` or `load_pfa`, and `reuse` carries it over to other tariffs and
    batteries. It pickles, and schedules without PyTorch.

    Attributes:
        trial: What `reuse` found. It is not saved.
    """

    _weights: Weights
    _header: Header
    _name: str = "The PFA"
    trial: Trial | None = None

    @property
    def tariff(self) -> Tariff:
        """The tariff that it was trained for."""
        return self._header.tariff

    @property
    def battery_range(self) -> BatteryRange:
        """The batteries that it was trained for."""
        return self._header.battery_range

    @property
    def step_hours(self) -> float:
        """The step that it was trained for."""
        return self._header.step_minutes / 60

    @property
    def tie_break(self) -> TieBreak:
        """The tie-break of the DP that taught it."""
        return self._header.tie_break

    @property
    def outlook_error(self) -> float | None:
        """The error of the outlook that it is given, or None if it has none."""
        return self._header.outlook_error

    @property
    def scores(self) -> Scores:
        """How it did on homes, or days, that were held out of its training."""
        return self._header.scores

    @property
    def notices(self) -> tuple[str, ...]:
        """What anyone who relies on it should know."""
        return self._header.notices

    @property
    def digest(self) -> str:
        """A hash of its content."""
        return hashlib.sha256(self.to_bytes()).hexdigest()

    def describe(self) -> str:
        """Its scores, as text."""
        outlook = "no outlook"
        if self.outlook_error is not None:
            outlook = f"an outlook that is off by {self.outlook_error:.0%}"
        title = f"On {self._header.held_out} held out of training, with {outlook}:"
        return f"{title}\n{self.scores.describe('The PFA')}"

    def schedule(self, problem: Problem) -> Schedule:
        """Schedule each home's battery, starting from its minimum charge.

        Raises:
            ModelError: If the prices, the step or a battery are not those it was trained for.
        """
        return self._controller(problem).schedule(problem)

    def power_at(
        self,
        problem: Problem,
        steps: ArrayLike,
        demand_scales: Sequence[float] = (1.0,),
        added_kw: NDArray[np.float32] | None = None,
    ) -> NDArray[np.float32]:
        """What `schedule` would do at some steps, found without scheduling most other days.

        Each controller watches its home all year, but runs the battery only from two days before
        each day that is wanted.

        Args:
            steps: Indices of the problem's steps.
            demand_scales: The problem's demand is multiplied by each in turn.
            added_kw: Further demand, which is not multiplied, shape (home, step).

        Returns:
            The batteries' kW, positive when charging, shape (demand scale, home, step).
        """
        return self._controller(problem).power_at(
            problem, np.asarray(steps, np.intp), demand_scales, added_kw
        )

    def _controller(self, problem: Problem) -> Controller:
        self._refuse(self._step_differences(problem.prices.step_hours))
        self._check_batteries(problem.batteries)
        ceiling = self._header.import_ceiling
        return Controller(self._weights, self.tariff, self.outlook_error, ceiling)

    def suits(self, tariff: Tariff, battery_range: BatteryRange) -> bool:
        """Whether these are its own prices and batteries, however they are written."""
        return not (
            _tariff_differences(self.tariff, tariff)
            or _battery_differences(self.battery_range, battery_range)
        )

    def check_suits(
        self,
        tariff: Tariff,
        battery_range: BatteryRange,
        step_hours: float,
        tie_break: TieBreak | None = None,
    ) -> None:
        """Refuse a use that it was not trained for, naming every difference."""
        differences = [
            *_tariff_differences(self.tariff, tariff),
            *_battery_differences(self.battery_range, battery_range),
            *self._step_differences(step_hours),
        ]
        if tie_break not in (None, self.tie_break):
            differences.append(f'battery.tie_break = "{self.tie_break}", not "{tie_break}"')
        self._refuse(differences)

    def to_bytes(self) -> bytes:
        """The content of its safetensors file."""
        return encode(self._weights, self._header)

    @classmethod
    def from_bytes(cls, content: bytes, name: str = "The PFA") -> "Pfa":
        """Read what `to_bytes` gave. Messages call it by `name`."""
        return cls(*decode(content, name), name)

    def save(self, path: Path | str) -> None:
        """Write a safetensors file. An existing file is replaced only by a whole new one."""
        path = Path(path)
        if path.is_dir():
            raise ModelError(f"{path} is a folder. Name a file, such as pfa.safetensors.")
        with replacing(path) as partial:
            partial.write_bytes(self.to_bytes())

    def _step_differences(self, step_hours: float) -> list[str]:
        if np.isclose(step_hours, self.step_hours):
            return []
        return [f"a step of {self._header.step_minutes} minutes, not {60 * step_hours:g}"]

    def _check_batteries(self, batteries: Batteries) -> None:
        kinds = zip(
            batteries.efficiency,
            batteries.min_kwh / batteries.capacity_kwh,
            batteries.capacity_kwh,
            batteries.power_kw,
            strict=True,
        )
        for efficiency, min_charge, capacity_kwh, power_kw in dict.fromkeys(kinds):
            size = {"up_to_pv_kw": 1, "capacity_kwh": capacity_kwh, "power_kw": power_kw}
            given = BatteryRange.model_validate(
                {"efficiency": efficiency, "min_charge": min_charge, "sizes": [size]}
            )
            self._refuse(_battery_differences(self.battery_range, given))

    def _refuse(self, differences: list[str]) -> None:
        """Each difference is a phrase that follows "was trained for"."""
        if differences:
            raise ModelError(
                f"{self._name} was trained for {'; and for '.join(differences)}.\n"
                "Train a new PFA with `feederworth train`, or use what this one was trained for."
            )


def load_pfa(path: Path | str) -> Pfa:
    """Read a file that `Pfa.save` wrote."""
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise ModelError(
            f"{path}: {error.strerror}. Name a file that `feederworth train` wrote."
        ) from None
    return Pfa.from_bytes(content, str(path))


def _tariff_differences(trained: Tariff, given: Tariff) -> list[str]:
    """Compare prices, not their spelling: the same prices from other periods are the same."""
    differences = []
    for side, ours, theirs in zip(
        ("import_price", "export_price"), trained.table(), given.table(), strict=True
    ):
        differs = np.abs(ours - theirs) > 1e-9
        if differs.any():
            month, day, minute = place = tuple(np.argwhere(differs)[0].tolist())
            when = f"at {minute // 60:02}:{minute % 60:02}"
            if not differs[month, :, minute].all():
                when += f" on {calendar.day_name[day]}s"
            if not differs[:, day, minute].all():
                when += f" in {calendar.month_name[month + 1]}"
            differences.append(
                f"a tariff whose {side} {when} is {ours[place]:.9g}, not {theirs[place]:.9g}"
            )
    if trained.grid_charging != given.grid_charging:
        switch = f"{trained.grid_charging}, not {given.grid_charging}"
        differences.append(f"tariff.grid_charging = {switch.lower()}")
    return differences


def _battery_differences(trained: BatteryRange, given: BatteryRange) -> list[str]:
    """Any of the trained sizes may go with any PV, so the PV limits may differ."""
    differences = [
        f"battery.{name} = {getattr(trained, name):g}, not {getattr(given, name):g}"
        for name in ("efficiency", "min_charge")
        if not _same(getattr(trained, name), getattr(given, name))
    ]
    strangers = [
        size
        for size in given.sizes
        if not any(
            _same(size.capacity_kwh, known.capacity_kwh) and _same(size.power_kw, known.power_kw)
            for known in trained.sizes
        )
    ]
    if strangers:
        ours, theirs = (", ".join(map(_name, sizes)) for sizes in (trained.sizes, strangers))
        differences.append(f"battery.sizes (capacity_kwh, power_kw) of {ours}, not {theirs}")
    return differences


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-6, abs_tol=1e-9)


def _name(size: BatterySize) -> str:
    return f"{size.capacity_kwh:g} kWh at {size.power_kw:g} kW"
