"""The impact study: what PV and batteries do to a feeder, and how much PV it can host."""

from pipeline.impact.chapters import describe
from pipeline.impact.settings import ImpactStudy
from pipeline.impact.stages import plan, run
from pipeline.kinds import Kind

KIND = Kind(
    study=ImpactStudy,
    run=run,
    describe=describe,
    plan=plan,
    headline={
        "hosted_pv_share": "Median PV share hosted, fewest batteries",
        "hosted_pv_share_with_batteries": "Median PV share hosted, most batteries",
    },
)
