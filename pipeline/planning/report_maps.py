"""The chapter of a plan's report that shows the feeder before and after."""

from collections.abc import Mapping

import pandas as pd

from pipeline.planning.settings import PlanningStudy
from pipeline.report import Block
from pipeline.report.strain import Maps


def before_and_after(study: PlanningStudy, tables: Mapping[str, pd.DataFrame]) -> list[Block]:
    """Today, beside today's works. With no works on the network, beside the last year."""
    lines, homes, maps = tables["lines"], tables["homes"], Maps(tables, study.limits)
    views = {"today": "today"}
    text = (
        "The maps show the mean of four years' peaks, in harder weather than most. They rest on "
        "only two sets of homes, so they may lie above or below the table, which rests on all."
    )
    is_battery = tables["works"]["remedy"].map(lambda remedy: remedy.startswith("battery"))
    if not is_battery.all():
        views["after_works"] = "after today's works"
    else:
        views["last_year"] = f"in year {study.valuation.horizon}, with nothing done"
        text += " The last year is that of a future with fast growth."
    if is_battery.any():
        text += " The maps leave out the batteries that the plan pays for."
    return [
        f"{text} A transformer can run above its rating for a while, and a voltage can leave the "
        "band for a small share of a week.",
        *(
            maps.loading(
                f"Loading {words}",
                lines[f"loading_{view}"],
                tables["transformers"][f"loading_{view}"],
                "",
            )
            for view, words in views.items()
        ),
        *(
            maps.voltage(
                f"Voltage {words}",
                (homes[f"lowest_v_{view}"], homes[f"highest_v_{view}"]),
                homes[f"outside_band_{view}"],
                "Darker is nearer to a limit. Volts are those of a 230 V supply.",
            )
            for view, words in views.items()
        ),
    ]
