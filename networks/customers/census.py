"""A feeder's customers: the guess, corrected by the settings and the planner's table."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from networks.customers import guess
from networks.customers.guess import Connection, Customer
from networks.customers.table import Entry, read_customers
from networks.errors import FeederError, counted, listed
from networks.model.settings import FeederSettings, SharedSettings

MOST_HOMES = 100_000
ACCOUNT_OPENS = "The count of homes is"
FROM_TABLE = "in the table of customers"


@dataclass(frozen=True)
class Census:
    """Every load's customer, and the table's entries by the load's index.

    Attributes:
        account: How the number of homes was reached, a line for each reason.
    """

    customers: list[Customer]
    entries: dict[int, Entry]
    account: list[str]
    assumptions: list[str]
    problems: list[str]


def take_census(
    loads: Sequence[Connection], dead: Sequence[str], settings: FeederSettings
) -> Census:
    """`not_homes` overrides the table, which overrides `homes`, which overrides the guess."""
    names, chosen = [load.name for load in loads], None
    if settings.homes != "low-voltage":
        patterns = ("*",) if settings.homes == "all" else settings.homes
        chosen = _matching("homes", patterns, names, dead, settings)
    customers = guess.guess_customers(loads, chosen)
    entries: dict[int, Entry] = {}
    notes: list[str] = []
    if settings.customers is not None:
        by_name, notes = read_customers(settings.customers.expanduser(), [*names, *dead])
        entries = {at: by_name[name] for at, name in enumerate(names) if name in by_name}
        customers = _corrected(customers, entries, loads)
    barred = _matching("not_homes", settings.not_homes, names, dead, settings)
    customers = _without(customers, {at for at, bar in enumerate(barred) if bar}, names)
    if (homes := sum(customer.homes for customer in customers)) > MOST_HOMES:
        most = max(customers, key=lambda customer: customer.homes)
        raise FeederError(
            f"The feeder would have {homes:,} homes, {most.homes:,} of them at {most.name}, and "
            f"at most {MOST_HOMES:,} can be read. Check numcust and count."
        )
    account = _account(customers, names)
    return Census(
        customers,
        entries,
        account,
        notes + _assumptions(customers, account),
        _problems(customers, entries, loads),
    )


def fits(name: str, pattern: str) -> bool:
    """Whether a load has this name, in which * and ? are wildcards."""
    return fnmatchcase(name, pattern.lower().replace("[", "[[]"))


def _matching(
    key: str,
    patterns: tuple[str, ...],
    names: list[str],
    dead: Sequence[str],
    settings: FeederSettings,
) -> list[bool]:
    for written in () if isinstance(settings, SharedSettings) else patterns:
        if not any(fits(name, written) for name in (*names, *dead)):
            raise FeederError(
                f"{key} names {written!r}, which matches no load. The loads are {listed(names)}."
            )
    return [any(fits(name, pattern) for pattern in patterns) for name in names]


def _without(customers: list[Customer], barred: set[int], names: list[str]) -> list[Customer]:
    kept = [
        replace(one, loads=tuple(at for at in one.loads if at not in barred)) for one in customers
    ]
    kept += [Customer(names[at], (at,), 0, "in feeder.not_homes") for at in barred]
    return sorted((one for one in kept if one.loads), key=lambda customer: customer.loads)


def _corrected(
    guessed: list[Customer], entries: Mapping[int, Entry], loads: Sequence[Connection]
) -> list[Customer]:
    """An empty cell keeps the guess."""
    members: dict[tuple[str | int, bool], list[tuple[int, Customer]]] = defaultdict(list)
    for number, customer in enumerate(guessed):
        # What one row says of a customer's number holds for its other loads, too.
        is_counted = any(entries[at].count for at in customer.loads if at in entries)
        for at in customer.loads:
            entry = entries.get(at, Entry(""))
            is_home = bool(customer.homes) or is_counted if entry.is_home is None else entry.is_home
            key = number if entry.customer is None else entry.customer.lower()
            members[key, is_home and entry.count != 0].append((at, customer))
    corrected = []
    for (_, is_home), parts in members.items():
        group, before = tuple(sorted(at for at, _ in parts)), parts[0][1]
        stated = [entries[at] for at in group if at in entries]
        name = next((entry.customer for entry in stated if entry.customer), before.name)
        counts = {entry.count: entry.place for entry in stated if entry.count and is_home}
        if len(counts) > 1:
            raise FeederError(
                f"The loads of customer {name} differ in count, at {' and '.join(counts.values())}."
                "\nGive the customer's number of homes once, or the same on each row."
            )
        homes = max(counts or [1, *(loads[at].customers for at in group)]) if is_home else 0
        is_same = homes == before.homes and (group == before.loads or not homes)
        corrected.append(Customer(name, group, homes, before.reason if is_same else FROM_TABLE))
    return corrected


def _by_reason(customers: Sequence[Customer]) -> dict[tuple[bool, str], list[Customer]]:
    found = defaultdict(list)
    for customer in sorted(customers, key=lambda customer: not customer.homes):
        found[bool(customer.homes), customer.reason].append(customer)
    return found


def _account(customers: Sequence[Customer], names: list[str]) -> list[str]:
    lines = []
    for (are_homes, reason), alike in _by_reason(customers).items():
        loads = [names[at] for customer in alike for at in customer.loads]
        homes, of = counted(sum(one.homes for one in alike), "home"), counted(len(loads), "load")
        if not are_homes:
            lines.append(f"not homes: {of} {reason} ({listed(loads, 4)})")
        elif reason == "one load":
            lines.append(f"{homes} of one load each")
        else:
            how = {"numcust": "by their numcust", FROM_TABLE: "by the table of customers"}
            how_joined = "joined by their names and buses"
            lines.append(f"{homes} from {of}, {how.get(reason, how_joined)} ({listed(loads, 4)})")
    return lines


def _assumptions(customers: Sequence[Customer], account: list[str]) -> list[str]:
    notes = []
    if any(customer.reason != "one load" for customer in customers):
        homes = sum(customer.homes for customer in customers)
        notes.append(f"{ACCOUNT_OPENS} {homes:,}: {'; '.join(account)}.")
    if not all(customer.homes for customer in customers):
        notes.append(
            "Loads that are not homes keep their own power, shapes and response to voltage, "
            "outside the model's voltage band too."
        )
    return notes


def _problems(
    customers: Sequence[Customer], entries: Mapping[int, Entry], loads: Sequence[Connection]
) -> list[str]:
    def each_kw(customer: Customer) -> float:
        return sum(loads[at].kw for at in customer.loads) / customer.homes

    homes = [customer for customer in customers if customer.homes]
    others = [at for customer in customers if not customer.homes for at in customer.loads]
    large_kw = guess.LARGEST_CALLED_HOME_KW
    replaced = "in the model, yet count as homes, whose power a study replaces: {}."
    doubts = {
        "It is unclear whether these loads are homes, or how many, so they keep their own power: "
        "{}. Say in a table of customers: `feederworth check --write-customers FILE` starts one.": [
            loads[at].name
            for customer in customers
            if customer.reason in guess.UNCLEAR
            for at in customer.loads
            if at not in entries or entries[at].is_home is None
        ],
        "These loads above 1 kV state their customers, but keep their own power: {}. To study "
        'them as homes, name them in feeder.homes, or set it to "all".': [
            customer.name
            for customer in customers
            if customer.reason == guess.HIGH_VOLTAGE and loads[customer.loads[0]].customers > 1
        ],
        "The table of customers counts these loads, but its is_home says that they are not homes, "
        "so they keep their own power: {}.": [
            loads[at].name
            for at in others
            if at in entries and entries[at].count and entries[at].is_home is False
        ],
        f"These loads generate {replaced} To keep their own, list them in not_homes.": [
            customer.name for customer in homes if each_kw(customer) < 0
        ],
        f"These loads draw over {large_kw:g} kW a home {replaced} Give their count in a table of "
        "customers, or list them in not_homes.": [
            customer.name for customer in homes if each_kw(customer) > large_kw
        ],
    }
    return [text.format(listed(names)) for text, names in doubts.items() if names]
