"""Dispatch on a feeder, judged by OpenDSS."""

import numpy as np
import pytest

import hem
import networks
import profiles
from pipeline.stages.batteries import Equipment, Terms
from pipeline.stages.dispatch import dispatch_year
from pipeline.stages.homes import Population, Today

EVERY_BATTERY = hem.DispatchSettings(availability=1, most_events=365)
NO_LIMIT = 10


class Street:
    """A year of a feeder in which every second home has PV and a battery."""

    def __init__(self, feeder):
        homes, self.feeder = len(feeder.homes), feeder
        model, self.engine = profiles.builtin_households(), networks.make_engine("batch", feeder)
        year = Population(model, Today.unknown(homes), 5.5, 0.95, 1, seed=1).draw(0).year(0)
        equipment = Equipment(hem.SelfConsumption(), hem.Tariff(), hem.BatteryRange(), None)
        self.owners, has = equipment.schedule(year, 1), np.arange(homes) % 2 == 0
        self.pool = year.pool(self.owners[1].battery_kw[None])
        self.placement = networks.Placement(np.arange(homes), 1, has, has[None])
        self.power = networks.placement_power(feeder, self.pool, self.placement, 0)
        self.before = networks.year_metrics(self.engine, self.power)

    def dispatch(self, transformer_loading, line_loading):
        limits = networks.Limits(transformer_loading=transformer_loading, line_loading=line_loading)
        given = (self.pool, self.placement, 0, self.owners, Terms(EVERY_BATTERY, limits))
        return dispatch_year(self.engine, *given, np.random.default_rng(0))

    def in_opendss(self, called):
        """The year's hardest steps, with and without dispatch."""
        power = called.changed(self.power, slice(None))
        flows = [self.engine.solve(one) for one in (self.power, power)]
        ranked = [f.worst_winding_kva[0] for f in flows] + [
            f.section_current_a.max(0) for f in flows
        ]
        steps = np.unique(np.argsort(ranked)[:, -12:])
        return networks.make_engine("opendss", self.feeder).solve(power.at(steps))


@pytest.fixture(scope="module")
def street(data):
    settings = networks.FeederSettings(transformer_kva=200)
    return Street(
        networks.read_feeder(data / "feeders/enwl/network_1/Feeder_3/Master.dss", settings)
    )


def test_opendss_finds_the_worst_winding_held_to_its_limit(street):
    limit = 0.85 * street.before.transformer_loading
    called = street.dispatch(limit, NO_LIMIT)
    assert street.in_opendss(called).worst_winding_kva.max() / 200 == pytest.approx(
        limit - 0.003, abs=0.003
    )
    assert called.above_before_kwh > 5
    assert called.above_kwh == 0
    assert not called.change_kw[1::2].any()
    problem, schedule = street.owners
    hem.check_schedule(
        problem, followed := hem.follow(problem, schedule.battery_kw + called.change_kw)
    )
    np.testing.assert_allclose(
        followed.battery_kw, schedule.battery_kw + called.change_kw, atol=0.01
    )


def test_opendss_finds_the_lines_held_to_theirs(street):
    limit = 0.88 * street.before.line_loading
    flow = street.in_opendss(street.dispatch(NO_LIMIT, limit))
    loading = flow.line_current_a.max(axis=1) / street.feeder.lines.rating_a
    assert 0.99 * limit < loading.max() <= limit


def test_a_feeder_within_its_limits_calls_nobody(street):
    called = street.dispatch(NO_LIMIT, NO_LIMIT)
    assert (called.days_called, called.change_kw.any()) == (0, False)


def test_each_winding_feeds_the_homes_on_its_phase_and_nested_overloads_count_once(street):
    loading = (0.5 * street.before.transformer_loading, 0.5 * street.before.line_loading)
    assets = networks.find_bottlenecks(street.engine, [street.power], *loading)
    assert assets.share[assets.line < 0].sum(axis=1) == pytest.approx([12, 13, 14], abs=0.05)
    flow_kva = np.zeros((len(assets.names), 1))
    fed = assets.share[:, 0] > 0
    assert fed.sum() > 2
    flow_kva[fed, 0] = assets.limit_kva[fed] + 2
    assert assets.above_kw(flow_kva) == pytest.approx(2, rel=0.01)
