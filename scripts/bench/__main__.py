import click

from scripts.bench import (
    backtests,
    decisions,
    delivery,
    feature_costs,
    goals,
    hard_problems,
    http_load,
    in_process,
    java,
    large_flights,
    long_tail,
    multi_slot,
    on_spark,
    one_day,
    over_time,
    page_views,
    passes,
    policies,
    preparation,
    referee,
    scored_views,
    serving,
    stress,
    young_sites,
)

commands = [
    passes.passes,
    goals.goal_passes,
    goals.miscalibration,
    stress.stress,
    stress.calendars,
    in_process.peers,
    in_process.sweep,
    on_spark.spark,
    on_spark.engines,
    on_spark.paper_job,
    on_spark.first_solve,
]
commands += [over_time.flights, over_time.forecast, over_time.pace, over_time.quotes, large_flights.large_flights]
commands += [delivery.delivery, serving.latency, decisions.decisions, policies.policies]
commands += [
    page_views.served_views,
    feature_costs.feature_costs,
    http_load.http_load,
    preparation.prepare,
    preparation.bookings,
    preparation.prepare_views,
    scored_views.scored_views,
    long_tail.long_tail,
    long_tail.large_pace,
    multi_slot.multi_slot,
    multi_slot.capped_quotes,
    java.java,
    one_day.one_day,
    hard_problems.hard,
    hard_problems.dualip,
    hard_problems.hard_city,
    hard_problems.warm_starts,
    backtests.backtest,
    referee.referee,
    young_sites.young_sites,
]
if __name__ == "__main__":
    click.Group(commands=commands, help="Each prints a Markdown table; docs/benchmarks.md gives the method.")()
