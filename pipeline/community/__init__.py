"""The `community-storage` study: where shared batteries go, and what waiting for one is worth."""

from pipeline.community.report import describe
from pipeline.community.settings import CommunityStudy
from pipeline.community.stages import plan, run
from pipeline.kinds import Kind

KIND = Kind(
    study=CommunityStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "option_value": "Option value ({currency})",
        "loss_reduction": "Share of losses that one battery saves",
        "capacity_kwh": "Total capacity (kWh)",
    },
)
