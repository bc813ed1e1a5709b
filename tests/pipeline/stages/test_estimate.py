from pipeline import plan_study, read_study


def test_a_study_in_opendss_is_planned_and_expected_to_take_longer(small_study):
    batch, opendss = (
        plan_study(read_study(small_study, {"power_flow.engine": engine}))
        for engine in ("batch", "opendss")
    )
    assert opendss.core_seconds > batch.core_seconds
