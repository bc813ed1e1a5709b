"""Maps of where a feeder strains: its lines' loading and its homes' voltage, with any works."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import networks
from pipeline.report.content import FeederMap

_MOST_LABELS = 3
_WORKED_ON = {"line": "line", "transformer": "transformer", "tap": "transformer"}
_WORKED_ON |= {"rebalance": "home"}


def landmarks(transformers: pd.DataFrame) -> pd.DataFrame:
    """The transformers as points for a map. They are labelled unless there are too many to read."""
    names = transformers["transformer"]
    about = [f"Transformer {one.transformer}" for one in transformers.itertuples()]
    label = names if len(names) <= _MOST_LABELS else ""
    return transformers[["x", "y"]].assign(label=label, about=about)


@dataclass(frozen=True)
class Maps:
    """Makes the maps of one feeder.

    Attributes:
        tables: Its `lines`, `homes` and `transformers`, and any `works` to mark.
    """

    tables: Mapping[str, pd.DataFrame]
    limits: networks.Limits

    def loading(
        self, title: str, of_lines: ArrayLike, of_transformers: ArrayLike | None, caption: str
    ) -> FeederMap:
        """From each asset's peak, as a share of its rating."""
        lines, loading = self.tables["lines"], np.asarray(of_lines, float)
        about = [
            f"Line {one.line}, {one.length_m:,.3g} m: "
            + (f"{share:.0%} of its rating" if np.isfinite(one.rating_a * share) else "no rating")
            for one, share in zip(lines.itertuples(), loading, strict=True)
        ]
        worst = _is_most(loading)
        segments = lines.assign(
            value=100 * loading,
            is_beyond=loading > 1,
            label=[f"{n}: {v:.0%}" * w for n, v, w in zip(lines.line, loading, worst, strict=True)],
            about=about,
        )
        sites = self._sites(of_transformers)
        return FeederMap(
            title, self._marked(segments, "line"), sites, "% of rating", caption, (0, 100), (100,)
        )

    def voltage(
        self, title: str, range_v: tuple[ArrayLike, ArrayLike], fails: ArrayLike, caption: str
    ) -> FeederMap:
        """From each home's range of volts. `fails` is −1 if too low, and 1 if too high."""
        homes, band = self.tables["homes"], (self.limits.min_voltage_v, self.limits.max_voltage_v)
        lowest_v, highest_v = np.asarray(range_v, float)
        below, above = band[0] - lowest_v, highest_v - band[1]
        side = np.asarray(fails)
        value = np.where(np.where(side, side < 0, below > above), lowest_v, highest_v)
        worst = _is_most(np.abs(np.subtract(value, sum(band) / 2)))
        about = [
            f"Home {name}: {low:.1f}{f' to {high:.1f}' if high > low else ''} V"
            for name, low, high in zip(homes["home"], lowest_v, highest_v, strict=True)
        ]
        points = homes[["home", "x", "y"]].assign(
            value=value,
            is_beyond=side != 0,
            label=[f"{n}: {v:.0f} V" * w for n, v, w in zip(homes.home, value, worst, strict=True)],
            about=about,
        )
        points = pd.concat([self._sites(None), self._marked(points, "home")])
        lines = self._marked(self.tables["lines"].assign(about=""), "line").assign(about="")
        return FeederMap(title, lines, points, "V", caption, (band[0] - 5, band[1] + 5), band)

    def _sites(self, loading: ArrayLike | None) -> pd.DataFrame:
        transformers = self.tables["transformers"]
        sites = landmarks(transformers).assign(transformer=transformers["transformer"])
        if loading is not None and len(sites):
            shares = np.asarray(loading, float)
            is_named = (sites["label"] != "") | np.array(_is_most(shares))
            each = zip(sites["transformer"], shares, is_named, strict=True)
            sites["label"] = [f"{name}: {share:.0%}" * is_shown for name, share, is_shown in each]
            sites["about"] += [f": {share:.0%} of its rating" for share in shares]
            sites["is_beyond"] = shares > 1
        return self._marked(sites, "transformer")

    def _marked(self, parts: pd.DataFrame, kind: str) -> pd.DataFrame:
        if "works" not in self.tables or parts.empty:
            return parts
        works = self.tables["works"]
        own = works[[_WORKED_ON.get(remedy) == kind for remedy in works["remedy"]]]
        details = own.groupby("asset")["detail"].agg("; ".join).to_dict() if len(own) else {}
        more = [f". Works: {details[name]}" if name in details else "" for name in parts[kind]]
        return parts.assign(has_works=list(map(bool, more)), about=parts["about"] + more)


def _is_most(values: np.ndarray) -> list[bool]:
    is_known = np.isfinite(values)
    most = np.where(is_known, values, -np.inf).argmax() if is_known.any() else -1
    return [bool(at == most) for at in range(len(values))]
