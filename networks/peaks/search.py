"""Which steps to solve next, given the screen and what full power flows have shown so far."""

import numpy as np

from networks.arrays import Bools, Floats, Ints
from networks.batch.compiling import kernel
from networks.model.feeder import Feeder
from networks.model.flow import Flow, Power
from networks.model.inverters import InverterSettings
from networks.peaks.bounds import STRESS_PU
from networks.peaks.screen import Screen, tap_ratio

# How far the ratio of a true flow to its estimate may lie above the largest seen. The ratio moves
# with the voltage.
_MARGIN, _MARGIN_PER_PU = 0.003, 0.5
# The steps solved so far may have had their load near the transformer, and another at the far end.
# So importing steps are sought as if they had the largest voltage drop that is not stressed.
_IMPORT_RATIO = 1 / (0.5 + (0.25 - STRESS_PU) ** 0.5)
# Export raises the voltage, which lowers the current, but Volt/Var can add a quarter to it.
_VOLT_VAR_RATIO = 1.25
# Ratios are read only from steps whose estimate is this near to mattering. Inverters that
# sense the voltage make them vary more.
_BAND, _CONTROL_BAND = 0.8, 0.7


class Search:
    """Solves the estimated peaks, learns how estimates err there, then solves all that could win.

    It ends when no unsolved step could raise a transformer's peak or take a line over its rating,
    by the largest ratio to its estimate that has been seen or that losses and inverters could give.
    """

    def __init__(self, feeder: Feeder, screen: Screen, inverters: InverterSettings) -> None:
        self._screen = screen
        self._has_transformers = len(feeder.transformers) > 0
        legs = feeder.loads.legs
        self._no_load_v = np.abs(legs.across(feeder.nodes.no_load_v))[legs.first]
        self._band = _CONTROL_BAND if inverters.senses_voltage else _BAND
        export_ratio = _VOLT_VAR_RATIO if inverters.volt_var else 1
        self._least_ratio = np.array([_IMPORT_RATIO, export_ratio]) * tap_ratio(feeder)
        shape = screen.peak.shape
        self._best = np.zeros(shape[:2], np.float32)
        self._ratio = np.zeros(shape, np.float32)
        self._deviation_pu = np.zeros(shape[0])
        # As exact as the thresholds. One that was rounded up here would be searched for ever.
        self._searched = screen.peak.astype(float)
        self._peak_tried = np.zeros(shape, dtype=np.bool_)

    def first_steps(self) -> Bools:
        """Each transformer's estimated peak and every stressed step, shape (case, step)."""
        screen = self._screen
        is_larger = screen.peak >= screen.peak[..., ::-1]
        marks = self._peak_steps(is_larger & (screen.monitored.rating == 0)[:, None])
        return marks | np.repeat(screen.stressed, np.diff(screen.case_start), axis=0)

    def _peak_steps(self, chosen: Bools) -> Bools:
        marks = np.zeros((len(chosen), self._screen.stressed.shape[1]), dtype=np.bool_)
        marks[np.nonzero(chosen)[0], self._screen.peak_step[chosen]] = True
        self._peak_tried |= chosen
        return marks

    def learn(self, cases: Ints, steps: Ints, power: Power, flow: Flow) -> None:
        """Take in the flows of some pairs of a case and a step, sorted by case."""
        screen = self._screen
        actual = np.concatenate(
            [
                # A flow does not report the sources, so their estimated peak stands.
                flow.worst_winding_kva
                if self._has_transformers
                else np.zeros((1, len(steps)), "f4"),
                flow.section_current_a[flow.line_section[screen.monitored.line]],
            ]
        )
        starts = np.append(np.flatnonzero(np.diff(cases, prepend=-1)), len(cases))
        _compare(
            cases,
            starts,
            (screen.estimate(power, cases, steps), actual),
            (screen.peak, screen.monitored.rating),
            self._band,
            self._best,
            self._ratio,
        )
        present, no_load_v = cases[starts[:-1]], self._no_load_v[:, None]
        for extreme in (np.fmin, np.fmax):
            pu = extreme.reduceat(flow.voltage_v, starts[:-1], axis=1) / no_load_v
            deviation = np.fmax.reduce(np.abs(pu - 1), axis=0)
            self._deviation_pu[present] = np.fmax(self._deviation_pu[present], deviation)

    def next_steps(self) -> Bools | None:
        """The steps that could still change a result, shape (case, step), or None."""
        rating = self._screen.monitored.rating
        is_line = rating > 0
        margin = (_MARGIN + self._deviation_pu[:, None] * _MARGIN_PER_PU)[..., None]
        target = np.where(is_line, np.where(self._best > rating, np.inf, rating), self._best)
        if not self._has_transformers:
            target[:, 0] = np.inf
        # A peak that was tried and gave no ratio had no solution.
        unseen = np.where(self._peak_tried, 2, 1 / self._screen.reach)
        ratio = np.where(self._ratio > 0, self._ratio, unseen)
        ratio = np.maximum(np.maximum(ratio, 1) * (1 + margin), self._least_ratio)
        threshold = target[..., None] / ratio
        # Going back for a small part of the margin would cost a scan and find next to nothing.
        slack = np.where(self._searched < self._screen.peak, margin / 3, 0)
        wanted = threshold * (1 + slack) < self._searched
        if not wanted.any():
            return None
        if (untried := wanted & ~self._peak_tried).any():
            return self._peak_steps(untried)
        self._searched[wanted] = threshold[wanted]
        return self._screen.above(np.where(wanted, threshold, np.inf))


@kernel
def _compare(
    cases: Ints,
    starts: Ints,
    flows: tuple[Floats, Floats],
    levels: tuple[Floats, Floats],
    band: float,
    best: Floats,
    ratio: Floats,
) -> None:
    """Raise each watch's best true flow, and its largest ratio to the estimate each way."""
    (estimate, actual), (peak, rating) = flows, levels
    for watch in range(len(actual)):
        for run in range(len(starts) - 1):
            case, most = cases[starts[run]], best[cases[starts[run]], watch]
            for column in range(starts[run], starts[run + 1]):
                most = actual[watch, column] if actual[watch, column] > most else most
            best[case, watch] = most
            for direction in range(2):
                least = band * min(peak[case, watch, direction], max(most, rating[watch]))
                if least <= 0:
                    continue
                for column in range(starts[run], starts[run + 1]):
                    size = (1 - 2 * direction) * estimate[watch, column]
                    if (
                        size > least
                        and actual[watch, column] > ratio[case, watch, direction] * size
                    ):
                        ratio[case, watch, direction] = actual[watch, column] / size
