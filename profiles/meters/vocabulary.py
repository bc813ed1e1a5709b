"""The words that utilities use in headers and type columns."""

import re
import unicodedata
from typing import Literal

from profiles.meters.options import Flow

KILO = {"kWh": 1.0, "Wh": 1e-3, "MWh": 1e3, "kW": 1.0, "W": 1e-3, "MW": 1e3}

_UNITS = {
    "kWh": r"kwh|\bkw h\b|kilo ?watt ?(?:hour|stund|uur|heure)\w*",
    "MWh": r"\bmwh\b",
    "Wh": r"\bwh\b|\bwatt ?hours?\b",
    "kW": r"kw\b|\bkilo ?watts?\b",
    "MW": r"\bmw$",
    "W": r"\bw$|\bwatts?\b",
}
_NOT_READINGS = (
    r"cost|price|prix|preis|kosten|prijs|\bcharges?\b|\b(?:gbp|eur|aud|usd|pence|cents?)\b|"
    r"volt|\bv$|\bamps?\b|\bcurrent\b|intensit|reacti|blind|capaciti|inducti|\bk?va(?:rh?|h)?\b|"
    r"kvar|factor|frequen|temp(?:erat|\b)|humid|weather|\bgas\b|\bgaz\b|"
    r"(?<!hot )\bwater$|\btherms?\b|"
    r"\bm3\b|carbon|co2|quality|flag|status|statut|estimated|post ?code|\bzip\b|serial|"
    r"\b(?:key|id|code|number|no|index|row|version|format|unnamed \d+)$|register ?read|"
    r"duration|length|sub ?meter|latitude|longitude|^(?:year|month|day|week|weekday|hour|minute)$|"
    r"^(?:period|interval|notes?|comments?|pas)$|self ?consum|^leg\dv$|^[qk]\d$"
)
# In order of precedence: "solar export" is export, and "net consumption" is net.
_FLOWS: dict[Flow, str] = {
    "export": r"export\w*|feed ?in|inject\w*|received|teruglever\w*|einspeis\w*|surplus ?\w*|"
    r"return\w*|^out$|net ?generation|to grid|vertid\w*|immess\w*|\b2 8 \d\b",
    "net": r"\bnet\b|^grid(?: k?wh?)?$",
    "pv": r"\bgg\b|\bpv|solar\w*|photovolt\w*|generat\w*|\bgen\b|produ[ckz]\w*|erzeug\w*|opwek\w*",
    "import": r"import\w*|deliver\w*|afname|\w*bezug|general ?supply|from grid|soutir\w*|"
    r"^in$|levering|prelev\w*|\b1 8 \d\b",
    "demand": r"\bgc\b|\bcl ?\d?\b|con(?:sum|somm)\w*|\w*usage|\bused?\b|demand\w*|controlled ?\w*|"
    r"hot water|"
    r"\bload\b|\w*verbruik|\w*verbrauch|f[o]?rbru\w*|kulutus|\bgeneral\b",
}
_STREAMS: dict[str, Flow] = {"e": "import", "b": "export"}
_REGISTERS = (
    r"\b(?:off ?peak|on ?peak|peak|shoulder|day|night|dag|nacht|dal|normaal|ht|nt|hp|hc|other|"
    r"(?:t|l|tariff?|rate|phase|register) ?\d)\b"
)
_VALUES = (
    r"\b(?:values?|valeur|valor|\w*wert|waarde|volume|energ\w+|power|puissance|leistung|"
    r"readings?|read|amount|quantity|menge|profile ?read ?value|electric\w*|active|kwh?)\b"
)
_FILLERS = r"\b(?:in|per|half|hour|hh|of|the|total|gross|real|mean|average|avg|interval|grid)\b"
_SUFFIX = r"(?: ?(?:id|key|code|name|number|no|nr|ref))?"
# In order of preference: a site outlasts its account, and an account its meters.
HOME_NAMES = (
    rf"(?:home|house|household|dwelling|site|premises?|property|building|nmi|mprn|mpan|lcl|"
    rf"esi|ean|icp|cups|pod|(?:identifiant )?prm|pdl|zahlpunkt|(?:service|usage|metering) ?point)"
    rf"{_SUFFIX}|data ?id",
    rf"(?:customer|consumer|client|kunde|klant|user|account){_SUFFIX}",
    rf"(?:meter|device|zahler|compteur)(?: ?serial)?{_SUFFIX}|serial{_SUFFIX}",
    r"id|name",
)
METER_NAME = HOME_NAMES[2]
TYPE_NAME = (
    r"type|\btyp\b|regist|categor|channel|direction|con gen|suffix|stream|flow|kind|metier|"
    r"richt|measure"
)
UNIT_NAME = r"units?(?: of measure\w*)?|uom|eenheid|einheit|unite|unidad|enhet"
SIZE_NAME = r"(?:generator|pv|solar|system|panel) ?(?:capacity|size)|\bkwp\b"
TIME_NAME = r"date|time|datum|zeit|tijd|stamp|fecha|heure|\b(?:day|start|end|utc|epoch|ts)\b"
PERIOD_NAME = r"(?:settlement |trading )?(?:hour|period|interval|he)(?: ending| beginning| number)?"
OTHER_TIME_NAME = r"revis|updat|creat|modif|load ?date|download|geldig|bill"
TOTAL_ROW = r"\b(?:(?:sub|grand )?tota+l\w*|sum|summe|somme|gesamt\w*|average|mean|max|min)\b"
_START = r"start|begin|debut|inicio|\b(?:from|van|von)\b"
_END = r"\bend|end(?:ing)?$|\b(?:to|tot|bis|fin|until|he)\b|horodate"


def plain(text: str) -> str:
    """Lower-case words and numbers, with no accents or punctuation."""
    letters = (c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", "".join(letters).casefold()))


def unit_of(text: str) -> str | None:
    """The unit that a header or label names, as a key of KILO."""
    words = plain(re.sub(r"[(\[]W[)\]]", " watts ", text))
    return next((unit for unit, pattern in _UNITS.items() if re.search(pattern, words)), None)


def is_not_readings(text: str) -> bool:
    """Whether a header or label names something other than active power or energy."""
    words = plain(text)
    if unit_of(text):  # "Estimated kWh" is a reading, but "Cost per kWh" is not
        words = re.sub(r"\b(?:estimated|current)\b", "", words)
    return bool(re.search(_NOT_READINGS, words) or re.search("[$£€°%]", text))


def flow_of(text: str) -> Flow | None:
    """The flow that a header or label names."""
    words = plain(text)
    return next((flow for flow, pattern in _FLOWS.items() if re.search(pattern, words)), None)


def stream_of(text: str) -> Flow | None:
    """The flow of an Australian data stream, such as E1 or 15987#B1."""
    stream = re.fullmatch(r"(?:\d+ )?([eb])\d(?: k?wh?)?", plain(text))
    return _STREAMS[stream[1]] if stream else None


def names_a_register(text: str) -> bool:
    """Whether the text names one part of a flow, such as a tariff period or a phase."""
    return bool(re.search(_REGISTERS + r"|controlled|hot water|\bcl ?\d?\b", plain(text)))


def names_a_value(text: str) -> bool:
    """Whether a header says that it holds readings, without saying of which flow."""
    return bool(re.search(_VALUES, plain(text)) or unit_of(text))


def own_words(header: str) -> str:
    """What is left of a header without its flow and unit: often a home's name."""
    known = "|".join([*_FLOWS.values(), *_UNITS.values(), _REGISTERS, _VALUES, _FILLERS])
    words = list(re.finditer(r"[^\W_]+", header))
    phrase = " ".join(plain(word[0]) for word in words)
    masked = re.sub(known, lambda found: re.sub(r"\S", "#", found[0]), phrase).split(" ")
    kept = [word for word, mask in zip(words, masked, strict=False) if mask.strip("#")]
    return header[kept[0].start() : kept[-1].end()] if kept else ""


def side_of(header: str) -> Literal["start", "end"] | None:
    """Which end of an interval a column of times says that it marks."""
    words = plain(header)
    if re.search(_START, words):
        return "start"
    return "end" if re.search(_END + r"|end ?(?:date|time)", words) else None
