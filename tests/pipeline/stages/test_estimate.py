from pipeline import plan_study, read_study


def test_a_study_in_opendss_is_planned_and_expected_to_take_longer(small_study):
    batch, opendss = (
        plan_study(read_study(small_study, {"power_flow.engine": engine}))
        for engine in ("batch", "opendss")
    )
    assert opendss.core_seconds > batch.core_seconds


def test_a_dry_run_gives_what_could_change_the_answer(small_study, feederworth):
    model = small_study.with_name("street.dss")
    for is_balanced in (False, True):
        status, printed, _ = feederworth("run", small_study, "--dry-run")
        assert (status, "homes are on three phases" in printed) == (0, is_balanced)
        with model.open("a") as file:
            file.writelines(f"\nEdit Load.h{n} bus1=b1 phases=3 kv=0.4" for n in range(12))
