"""Every step is a typed function, and its command prints that function's result."""

import inspect
import json
import shutil
import sys
from dataclasses import fields

import pandas as pd
import pytest

import mgd_spark
from mgd_spark import InputError, Store
from mgd_spark.base.results import as_json
from mgd_spark.base.settings import SettingKeywords, Settings
from mgd_spark.cli.main import COMMANDS
from mgd_spark.cli.main import mgd as group
from mgd_spark.serving import AdServer
from mgd_spark.spark.dataframes import to_spark
from mgd_spark.tables.to_arrow import in_arrow
from tests.support.helpers import ROOT, finished
from tests.support.scored import marketplace, views_of
from tests.support.sites import NOON, later, publish_site, visit
from tests.support.timed import hour

STEPS = [name for name in COMMANDS if not name.startswith("serve")]
BY_CLOCK = {"plan_id", "started_at", "finished_at", "promoted_at", "seconds"}


def function_of(command):
    return getattr(Store, command, None) or getattr(mgd_spark, command)


@pytest.mark.parametrize("command", STEPS)
def test_each_flag_is_a_keyword_with_the_same_default(command):
    keywords = dict(inspect.signature(function_of(command)).parameters)
    if command == "backtest":  # It hands the keywords that describe the log on.
        keywords = dict(inspect.signature(mgd_spark.prepare).parameters) | keywords
    known = {*keywords, *(SettingKeywords.__annotations__ if "settings" in keywords else ())}
    options = [one for one in group.get_command(None, command).params if one.expose_value]
    of_the_command = {"output", "engine", "master", "conf", "as_json", "limit"}
    assert [one.name for one in options if one.name not in known | of_the_command] == []
    defaults = {one.name: one.default for one in options if isinstance(one.default, int | float | str)}
    shared = defaults.keys() & keywords.keys() - of_the_command - {"time_zone"}
    assert {name: keywords[name].default for name in shared} == {name: defaults[name] for name in shared}


def test_the_typed_keywords_are_the_settings():
    assert list(SettingKeywords.__annotations__) == [one.name for one in fields(Settings)]


def test_importing_the_package_loads_no_library():
    script = "import sys, mgd_spark; print({'numpy', 'pyarrow', 'pandas', 'pyspark'} & sys.modules.keys())"
    assert finished([sys.executable, "-c", script]).stdout == "set()\n"


@pytest.mark.slow
def test_a_type_checker_catches_mistakes(tmp_path):
    lines = [
        "import mgd_spark, pandas",
        "mgd_spark.solve('in', tolerance=1e-3, where={'dt': '2026-05-04'})",
        "mgd_spark.solve(pandas.DataFrame(), mgd_spark.Source('c'), 'e').publish(mgd_spark.Store('plans'))",
        "mgd_spark.serving.AdServer(mgd_spark.Store('plans'))",
        "mgd_spark.solve('in', tolerence=1)  # wrong",
        "mgd_spark.solve('in', method='newtn')  # wrong",
        "mgd_spark.solv  # wrong",
        "mgd_spark.serving.AdServr  # wrong",
        "mgd_spark.Store('plans').verify().is_optimum  # wrong",
        "mgd_spark.Store('plans').publish('in')  # wrong",
    ]
    (tmp_path / "job.py").write_text("\n".join(lines))
    said = finished([sys.executable, "-m", "mypy", tmp_path / "job.py"], code=1, cwd=ROOT).stdout
    refused = [int(line.split(":")[1]) for line in said.splitlines() if ": error:" in line]
    assert refused == [number for number, line in enumerate(lines, 1) if line.endswith("# wrong")], said


def without_clock(found):
    return {name: value for name, value in found.items() if name not in BY_CLOCK}


@pytest.mark.thorough
def test_json_is_the_result_of_the_function(mgd, tmp_path):
    """Each step that changes the store runs on a copy of it too."""
    booked = [{"contract_id": name, "demand": 500, "poi_id": name, "prioritty": 1} for name in "abcdefgh"]
    plans = publish_site(tmp_path, booked, "--run-id=first", hourly=20)
    folder, events, log = tmp_path / "input", tmp_path / "events", tmp_path / "log.csv"
    with AdServer(plans, events=events, seed=0) as server:
        assert sum(len(visit(server, f"user {k}", NOON)) for k in range(20)) > 0
    (tmp_path / "new.csv").write_text("contract_id,request_id\nnew,page|news#1\n")
    store = Store(plans)
    copy = Store(shutil.copytree(plans, tmp_path / "copy"))

    def printed(command, *flags):
        return json.loads(mgd(command, *flags, "--json").out)

    run = printed("solve", "--input", folder, "--output", plans, "--run-id=second", "--by=poi_id", "--engine=process")
    assert without_clock(run) == without_clock(copy.solve(folder, run_id="second", by="poi_id").to_dict())
    assert (len(run["groups"]), "'prioritty' is ignored" in run["warnings"][0]) == (8, True)
    paced = printed("pace", "--output", plans, "--events", events, "--at", later(hours=1))
    assert without_clock(paced) == without_clock(mgd_spark.pace(copy, events=events, at=later(hours=1)).to_dict())
    periods = {"baseline": "2026-01-01:2026-01-01", "experiment": "2026-01-02:2026-01-02"}
    proposal = {"proposals": tmp_path / "new.csv", "proposal_edges": tmp_path / "new.csv"}
    steps = [
        (store.show, {"by": "poi_id"}),
        (store.verify, {}),
        (store.export, {"to": tmp_path / "snapshot.json"}),
        (store.report, {"html": tmp_path / "report.html"}),
        (store.prune, {"keep": 1, "dry_run": True}),
        (mgd_spark.delivery, {"output": plans, "events": events, "by": "poi_id"}),
        (mgd_spark.doctor, {"output": plans, "engine": "process"}),
        (mgd_spark.quote, {"output": plans, **proposal}),
        (mgd_spark.simulate, {"input": folder, "policy": "exact", "log": log, "days": 1, "share": 0.5}),
        (mgd_spark.evaluate, {"log": log, **periods}),
        (mgd_spark.split, {"pois": folder / "contracts.csv", "share": 0.5}),
    ]
    for function, keywords in steps:
        result = function(**keywords)
        given = keywords | ({"output": plans} if inspect.ismethod(function) else {})
        flags = (f"--{name.replace('_', '-')}" + f"={value}" * (value is not True) for name, value in given.items())
        found = printed(function.__name__, *flags)
        assert found == (as_json(result) if function is mgd_spark.quote else result.to_dict()), function
        assert '"warnings": [' in json.dumps(found)
    frames = [store.explain, store.diff]
    assert [printed(one.__name__, "--output", plans) for one in frames] == [as_json(one()) for one in frames]
    assert without_clock(printed("rollback", "--output", plans)) == without_clock(copy.rollback().to_dict())
    in_process = (one.__name__ for one in (*frames, *(one for one, _ in steps)))
    on_spark = ["generate", "prepare", "backtest"]
    assert sorted(STEPS) == sorted(["solve", "pace", "rollback", *on_spark, *in_process])


def test_so_is_that_of_the_steps_on_spark(spark, mgd, tmp_path):
    made = mgd_spark.generate(tmp_path, views=100, contracts=4, slots=1, degree=2)
    flags = ["--views=100", "--contracts=4", "--slots=1", "--degree=2", "--overwrite", "--json"]
    assert json.loads(mgd("generate", "--output", tmp_path, *flags).out) == made.to_dict()
    log, contracts = made.tables["log"], made.tables["contracts"]
    with mgd_spark.prepare(log, contracts, page="query") as inputs:
        written = inputs.write(tmp_path / "input")
    flags = ["--log", log, "--contracts", contracts, "--page=query", "--output", tmp_path / "input", "--overwrite"]
    assert json.loads(mgd("prepare", *flags, "--json").out) == written.to_dict()
    assert written.warnings == ["table contracts: flights are left out; --period keeps them"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"view": "v"}, "--view needs --item"),
        ({"page": "p", "scale": 0}, "--scale must be above 0"),
        ({"period": "week", "time": "t"}, "--period"),
    ],
)
def test_the_rules_of_prepare_hold_from_python(keywords, message):
    with pytest.raises(InputError, match=message):
        mgd_spark.prepare(pd.DataFrame(), pd.DataFrame(), **keywords)


@pytest.mark.parametrize("kind", ["pandas", "spark"])
def test_the_tutorials_loop_from_python_alone(spark, mgd, tmp_path, kind):
    def given(rows):
        return rows.to_pandas() if kind == "pandas" else to_spark(spark, in_arrow(rows))

    world = marketplace(views=600, merchants=8)
    roles = {"view": "view_id", "item": "contract_id", "score": "interest", "position": "position", "time": "time"}
    log = given(views_of(world, -72, 0))
    store = Store(tmp_path / "plans")
    with mgd_spark.prepare(log, given(world.contracts()), **roles, period="hour", horizon_days=1) as inputs:
        assert {type(inputs.supply), type(inputs.contracts), type(inputs.edges)} == {type(log)}
        if kind == "pandas":
            inputs.write(tmp_path / "input")
        with mgd_spark.solve(inputs) as result:
            assert type(result.allocation) is type(log)
            run = store.publish(result, "monday", as_of="2026-05-04", hold=True, min_fulfilment=0.95)
        assert (run.record.scored["held_out_views"] > 0, store.current) == (True, None)
        assert store.verify("monday", promote=True).is_optimal
        simulation = mgd_spark.simulate(inputs, scored_views=views_of(world, 0, 24), policy="behind")
    if kind == "pandas":  # The run has the locations that were written, so another process can prove it too.
        finished([sys.executable, "-m", "mgd_spark", "verify", "--output", tmp_path / "plans"])

    with AdServer(store, events=tmp_path / "events", seed=0) as server:
        for now in range(24):
            for (at, _), view in views_of(world, now, now + 1).to_pandas().groupby(["time", "view_id"]):
                scores = view.sort_values("position").groupby("contract_id").interest.agg(list).to_dict()
                for ad in filter(None, server.decide({}, candidates=scores, slots=2, at=at)):
                    server.shown(ad.token, at=at)
            server.flush()
            mgd_spark.pace(store, events=tmp_path / "events", at=hour(now + 1))
            server.refresh()
    billed = mgd_spark.delivery(store, tmp_path / "events").rows.impressions.sum()
    assert billed == pytest.approx(store.table("contract_duals").demand.sum(), rel=0.02)
    assert simulation.policies["behind"]["fulfilment"]["mean"] > 0.9
