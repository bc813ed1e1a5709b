"""A row for each time: flows in columns or told apart by a type column, or a column per home."""

import numpy as np

from profiles.errors import ProfileError
from profiles.meters.cells import is_number
from profiles.meters.labelling import (
    file_flow,
    file_home,
    find_labels,
    group_rows,
    pv_sizes,
    settle_unit,
)
from profiles.meters.measures import find_measures
from profiles.meters.series import Channel, Readings, Series
from profiles.meters.sheet import Sheet, Table
from profiles.meters.timing import choose_times, dated_rows, read_timing, time_columns
from profiles.meters.vocabulary import plain


def read(sheet: Sheet) -> Readings:
    """Read any table with a column of times."""
    table = sheet.table
    kinds = time_columns(sheet, table.columns)
    if not {"date", "both"} & set(kinds.values()):
        raise ProfileError(f'{sheet.name} has no column of dates. Name it: --column "NAME=time".')
    stamp, end = choose_times(sheet, table.columns, kinds)
    others = {n: column for n, column in enumerate(table.columns) if n not in kinds}
    labels = find_labels(sheet, others)
    others = {n: column for n, column in others.items() if n not in labels.positions}
    measures = find_measures(sheet, others, has_homes=labels.home is not None)

    table = dated_rows(
        sheet, table, table.columns[stamp[0]], [others[m.position] for m in measures]
    )
    _check_no_spill(sheet, table)
    columns = table.columns
    timing = read_timing(sheet, [columns[n] for n in stamp], [columns[n] for n in end or ()])
    home, flow = file_home(sheet), file_flow(sheet)
    units = {measure.unit for measure in measures} - {None}
    shared_unit = units.pop() if len(units) == 1 else None

    numbers = {}
    series = []
    for group in group_rows(sheet, columns, labels):
        rows = group.rows if len(group.rows) < len(timing.stamp_s) else slice(None)
        stamp_s, lines = timing.stamp_s[rows], columns[0].lines[rows]
        length_s = None if timing.length_s is None else timing.length_s[rows]
        for measure in measures:
            stated_unit = group.unit if len(measures) == 1 else None
            stated_unit = stated_unit or measure.unit or group.unit
            if not stated_unit and shared_unit and not sheet.options.unit:
                sheet.note(f"columns that name no unit were read as {shared_unit}, like the rest.")
                stated_unit = shared_unit
            unit = settle_unit(sheet, stated_unit, repr(measure.header))
            key = (measure.position, unit in ("W", "Wh"))
            if key not in numbers:
                values = columns[measure.position].numbers(sheet.options.decimal, thousands=key[1])
                numbers[key] = values.clip(-1e30, 1e30).astype(np.float32)
            # A row's type outranks a header such as "Usage", but not "Import" beside "Export".
            flows = (group.flow, measure.flow)
            is_typed = len(measures) == 1 or measure.home is not None
            channel = Channel(
                group.home or measure.home or home,
                next(filter(None, flows if is_typed else reversed(flows)), flow),
                " ".join([group.register, plain(measure.header)])
                if measures[1:]
                else group.register,
            )
            series.append(Series(channel, stamp_s, numbers[key][rows], unit, lines, length_s))
    return Readings(
        sheet.name,
        series,
        stamps=timing.side,
        clock=None if timing.offset_s is None else "utc",
        offset_s=timing.offset_s,
        pv_size_kw=pv_sizes(sheet, columns, labels),
    )


def _check_no_spill(sheet: Sheet, table: Table) -> None:
    for column in table.spill:
        texts, codes = column.labels
        is_spilt = np.array([is_number(text) for text in texts])[codes]
        if is_spilt.any():
            raise column.fault(
                np.argmax(is_spilt),
                "the row has more numbers than the header has names. Name every column"
                + (", and put quotes round decimal commas." if sheet.delimiter == "," else "."),
            )
