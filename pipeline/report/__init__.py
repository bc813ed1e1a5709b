"""The report: studies say what it holds, and this package draws it."""

from pipeline.report.content import (
    Band,
    Bars,
    Block,
    Bullets,
    Caution,
    Chapter,
    Chart,
    FeederMap,
    KeyFigure,
    Level,
    Line,
    Points,
    Report,
    Table,
    fan,
    money,
)

__all__ = [
    "Band",
    "Bars",
    "Block",
    "Bullets",
    "Caution",
    "Chapter",
    "Chart",
    "FeederMap",
    "KeyFigure",
    "Level",
    "Line",
    "Points",
    "Report",
    "Table",
    "fan",
    "money",
]
