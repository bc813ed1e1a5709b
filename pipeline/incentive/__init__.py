"""The main study: home batteries against wires."""

from pipeline.incentive.chapters import describe
from pipeline.incentive.settings import IncentiveStudy
from pipeline.incentive.stages import plan, run
from pipeline.kinds import Kind

KIND = Kind(
    study=IncentiveStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "option_value": "Option value ({currency})",
        "waiting_value": "Value of waiting ({currency})",
        "decision.strategies.flexible.expected_cost": "Least expected cost ({currency})",
    },
)
