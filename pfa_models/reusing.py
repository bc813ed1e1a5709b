"""Put a trained PFA to another use: score it there, and tune it briefly if it needs that."""

from dataclasses import replace

import numpy as np

from hem import BatteryRange, DynamicProgramme, HemError, Problem, Tariff, TieBreak
from pfa_models.errors import ModelError
from pfa_models.model import Pfa, Trial
from pfa_models.scores import Scores, evaluate
from pfa_models.training import Job, Progress, TrainingSettings

_SAMPLE_HOMES = 64
_FEWEST_TUNING_DAYS = 28


def reuse(
    pfa: Pfa,
    problem: Problem,
    tariff: Tariff,
    battery_range: BatteryRange,
    settings: TrainingSettings,
    rng: np.random.Generator,
    progress: Progress | None = None,
    *,
    tie_break: TieBreak = "flat",
) -> Pfa:
    """The PFA for this tariff and these batteries. Its `trial` says how it did, and what was done.

    It is scored against the dynamic programme (DP) on up to 64 of the homes. If it earns less than
    `settings.least_saving_share` of the DP's saving, or raises their import peak, it is tuned from
    its own weights. With the tariff and batteries that it was trained for it is only scored, and
    never changed.

    Args:
        problem: Homes like those that it will schedule, with the prices of `tariff` and batteries
            of `battery_range`.

    Raises:
        ModelError: It was trained for another step or tie-break, which tuning does not mend, or
            the DP cannot solve this tariff.
    """
    pfa.check_suits(pfa.tariff, pfa.battery_range, problem.prices.step_hours, tie_break)
    try:
        DynamicProgramme.check(problem.prices)
    except HemError as error:
        raise ModelError(
            f"A PFA cannot be scored under this tariff, nor trained. {error}"
        ) from None
    problem = problem.select(np.sort(rng.permutation(len(problem.batteries))[:_SAMPLE_HOMES]))
    settings = settings.model_copy(update={"outlook_error": pfa.outlook_error})
    job = Job.of(problem, tariff, battery_range, settings, tie_break, rng)

    def faults(scores: Scores) -> list[str]:
        found = scores.raised_peak(tie_break)
        if scores.saving_share < settings.least_saving_share:
            found.append(f"earned less than {settings.least_saving_share:.0%} of the DP's saving")
        return found

    def tried(chosen: Pfa, scores: Scores, account: str, mend: str) -> Pfa:
        homes = f"{scores.homes} of these homes" if scores.homes > 1 else "this home"
        share = scores.saving_share
        earns = "the DP saves nothing" if np.isnan(share) else f"it earns {share:.1%} of the DP's"
        account = f"{account} On {homes}, {earns}{' saving' * (not np.isnan(share))}."
        doubt = (
            f"The reused PFA {', and '.join(faults(scores))}. {mend}" if faults(scores) else None
        )
        return replace(chosen, trial=Trial(scores, account, doubt))

    train_anew = "One that is trained on these homes may do better."
    if pfa.suits(tariff, battery_range):
        account = "The PFA is reused as it is, under its own tariff and batteries."
        return tried(pfa, evaluate(pfa, problem, tie_break), account, train_anew)
    carried = replace(job, unseen=problem, unseen_steps=slice(None)).carried_over(pfa)
    account = "The PFA is reused with no tuning, under another tariff or other batteries."
    if not faults(carried.scores):
        return tried(carried, carried.scores, account, train_anew)
    if len(problem.prices.time) * problem.prices.step_hours < 24 * _FEWEST_TUNING_DAYS:
        mend = f"Tuning it needs at least {_FEWEST_TUNING_DAYS} days of readings."
        return tried(carried, carried.scores, account, mend)
    before, tuned = job.carried_over(pfa).scores, job.tuned(pfa, rng, progress)
    helps = tuned.scores.policy.saving > before.policy.saving
    if carried.scores.raised_peak(tie_break):  # The few homes held out cannot show a group's peak.
        peak_kw = evaluate(tuned, problem, tie_break).policy.import_peak_kw
        helps |= peak_kw < carried.scores.policy.import_peak_kw
    if not helps:
        return tried(carried, carried.scores, account, f"Tuning did not help. {train_anew}")
    account = (
        "The PFA is reused under another tariff or other batteries. It was tuned briefly, because "
        f"it {', and '.join(faults(carried.scores))}."
    )
    return tried(tuned, tuned.scores, account, train_anew)
