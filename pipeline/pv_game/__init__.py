"""The PV investment game: what customers buy for themselves, against what would serve all best."""

from pipeline.kinds import Kind
from pipeline.pv_game.report import describe
from pipeline.pv_game.settings import PvGameStudy
from pipeline.pv_game.stages import plan, run

KIND = Kind(
    study=PvGameStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "inefficiency": "Best total payoff over the equilibrium's",
        "pv_ratio": "PV at the equilibrium over PV at the optimum",
    },
)
