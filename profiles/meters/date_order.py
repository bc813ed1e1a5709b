"""Read a column of dates, deciding from all of them whether the day or the month is first."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from profiles.errors import ProfileError
from profiles.meters.cells import Column
from profiles.meters.dates import DAY_S, ORDERS, Stamp, consecutive_days, possible_days
from profiles.meters.sheet import Sheet


def read_days(sheet: Sheet, column: Column, usual_order: str | None = None) -> NDArray[np.int64]:
    """The midnight that begins each row's date, in seconds since 1970. Shape (row,)."""
    stamps, codes = split_column(column, "date")
    return _days(sheet, column, [stamp.date or "" for stamp in stamps], usual_order)[codes] * DAY_S


def split_column(column: Column, what: str) -> tuple[list[Stamp], NDArray[np.int32]]:
    """The distinct stamps and each row's index among them. Each must hold a "date", or a "time"."""
    texts, codes = column.labels
    stamps = []
    for code, (text, stamp) in enumerate(zip(texts, column.stamps, strict=True)):
        if stamp is None or (stamp.date if what == "date" else stamp.second_of_day) is None:
            raise column.fault(
                np.argmax(codes == code),
                f"{text[:40]!r} is not a {what}. Correct it, or remove the row.",
            )
        stamps.append(stamp)
    return stamps, codes


def _days(
    sheet: Sheet, column: Column, dates: list[str], usual_order: str | None
) -> NDArray[np.int64]:
    distinct = list(dict.fromkeys(dates))

    def fault(date: str, cause: str) -> ProfileError:
        return column.fault(np.argmax(column.labels[1] == dates.index(date)), f"{date!r} {cause}")

    fits = Counter(order for date in distinct for order in possible_days(date))
    orders = [order for order in ORDERS if fits[order] == len(distinct)]
    if sheet.options.date_order or not orders:
        order = sheet.options.date_order or fits.most_common(1)[0][0]
        for date in distinct:
            if order not in possible_days(date):
                raise fault(date, f"is not a {order} date. Correct it, or see --date-order.")
        return np.array([possible_days(date)[order] for date in dates])

    runs = {order: consecutive_days(distinct, order) for order in orders}
    if orders[1:] and runs.get("year-first", 0) <= max(runs[order] for order in orders[:-1]):
        runs.pop("year-first", None)  # rare with two-digit years, so only taken on evidence
    order = max(runs, key=lambda order: (runs[order], order == usual_order))
    for date in distinct:
        if len({possible_days(date)[other] for other in runs}) == 1:
            continue
        is_tied = list(runs.values()).count(runs[order]) > 1
        if is_tied and order != usual_order:
            raise fault(
                date,
                "could have the day or the month first. "
                "Pass --date-order day-first or --date-order month-first.",
            )
        if order != usual_order:
            sheet.note(f"dates read {order}, which makes the days consecutive (see --date-order).")
        break
    return np.array([possible_days(date)[order] for date in dates])
