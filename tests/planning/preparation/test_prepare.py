import pandas as pd
import pytest

from tests.support.helpers import read_input

LOG = """day,user.city,query,slot,item,click
2026-05-01,a|b,pizza,1,all,1
2026-05-01,a|b,pizza,1,all,0
2026-05-01,a|b,pizza,2,city,0
2026-05-02,x' OR 1=1 --,sushi,1,city,0
2026-05-02,,pizza,1,all,1
"""
TARGETING = """contract_id,attribute,operator,value
city,User City,in,a|b
city,user.city,,x' OR 1=1 --
both,user.city,in,a|b
both,slot,in,2
except,user.city,NOT IN,a|b
nowhere,user.city,in,mars
"""
FILES = {
    "log": LOG,
    "targeting": TARGETING,
    "contracts": "contract_id,demand\n"
    + "".join(f"{c},1\n" for c in ("all", "city", "both", "except", "nowhere", "fish")),
    "bidwords": "query,bidword,contract_id\nsushi,fish,\n,fish,fish\n",
}


@pytest.fixture
def prepare(spark, mgd, tmp_path):
    def run(*arguments, code=0, **files):
        for name, text in (FILES | files).items():
            (tmp_path / f"{name}.csv").write_text(text)
        given = [f"--{name}={tmp_path}/{name}.csv" for name in FILES | files]
        columns = ["--audience", "user.city", "--query", "query", "--position", "slot"]
        return mgd("prepare", *given, *columns, "--output", tmp_path / "out", *arguments, code=code)

    return run


def test_a_misspelt_item_or_position_is_named(prepare):
    clicks = "--click", "click", "--item", "item", "--overwrite"
    said = prepare(*clicks, log=LOG + "2026-05-02,,pizza,#N/A,All.,1\n").err
    assert ("no contract's id (1, such as 'All.')" in said, "no numbers, such as '#N/A'" in said) == (True, True)
    said = prepare(*clicks).err
    assert ("no contract's id" in said, "no numbers" in said) == (False, False)


def test_targeting_supply_and_click_rates_on_paper(prepare, tmp_path):
    said = prepare("--click", "click", "--item", "item", "--prior-strength", 1, "--time", "day", "--horizon-days", 6)
    supply, _, edges = read_input(tmp_path / "out")
    top, low, odd, blank = r"page|a\|b|pizza#1", r"page|a\|b|pizza#2", "page|x' OR 1=1 --|sushi#1", "page||pizza#1"
    assert dict(zip(supply.request_id, supply.supply, strict=True)) == {top: 6, low: 3, odd: 3, blank: 3}
    assert supply.page_id.nunique() == 3
    expected = {
        "all": {top, low, odd, blank},
        "city": {top, low, odd},
        "both": {low},
        "except": {odd, blank},
        "fish": {odd},
    }
    assert edges.groupby("contract_id").request_id.agg(set).to_dict() == expected
    assert (len(edges), "'mars' of contract 'nowhere'" in said.err) == (11, True)
    # Overall 0.4; slot 1 has (2 + 0.4) / 5; `all` has a lift of (2 + 0.4) / (3 * 0.48 + 0.4).
    interest = edges.set_index(["request_id", "contract_id"]).interest
    assert interest[top, "all"] == pytest.approx((1 + 0.48 * 2.4 / 1.84) / 3)
    assert interest[odd, "fish"] == pytest.approx(0.48)


def test_a_forecast_is_summed_and_scores_become_interest(prepare, tmp_path):
    forecast = "user.city,query,slot,views\na|b,pizza,1,10.5\na|b,pizza,2,7\n"
    prepare("--count", "views", log=forecast, scores="contract_id,slot,interest\nall,2,0.25\n")
    supply, _, edges = read_input(tmp_path / "out")
    scored = pd.merge(supply, edges[edges.interest > 0])[["position", "contract_id", "interest"]]
    assert (supply.supply.sum(), scored.to_numpy().tolist()) == (17.5, [[2, "all", 0.25]])


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"targeting": TARGETING + "all,age,in,1\n"}, "column attribute: not among"),
        ({"targeting": TARGETING + "all,slot,!=,1\n"}, "column operator"),
        ({"targeting": TARGETING + "who,slot,in,1\n"}, "contract_id='who'"),
        ({"log": LOG + "2026-05-02,a,b,1.5,c,0\n"}, "table log, column slot"),
    ],
)
def test_bad_input_writes_nothing(prepare, tmp_path, files, message):
    assert message in prepare(code=2, **files).err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("form", ["parquet", "delta"])
def test_the_contracts_keep_their_caps_and_other_columns(prepare, spark, tmp_path, form):
    header = "contract_id,demand,Cap per day,Sales (rep),a.b,a b,\n"
    prepare(
        "--format",
        form,
        contracts=header
        + "".join(f"{c},1,2,=1+1,007,x,\n" for c in ("all", "city", "both", "except", "nowhere", "fish")),
    )
    [file] = (tmp_path / "out").glob("contracts*")
    row = spark.read.format(form).load(str(file)).first().asDict()
    own = ["Sales (rep)", "a.b", "a b_2"] if form == "parquet" else ["Sales__rep_", "a.b", "a_b_2"]
    assert [row[name] for name in ("cap_per_day", *own)] == [2, "=1+1", "007", "x"]


def test_slots_as_a_number_and_as_a_column(prepare, tmp_path):
    log = "user.city,query,slot,ads,click\na|b,pizza,1,2,2\na|b,pizza,1,2.0,0\na|b,pizza,1,3,1\n"
    prepare("--slots", 4, "--click", "click", log=log)
    supply, _, edges = read_input(tmp_path / "out")
    assert (supply[["supply", "slots"]].to_numpy().tolist(), edges.interest[0]) == ([[12, 4]], pytest.approx(0.25))
    prepare("--slots", "ads", "--overwrite", log=log)
    assert sorted(read_input(tmp_path / "out")[0][["supply", "slots"]].to_numpy().tolist()) == [[3, 3], [4, 2]]
    assert (
        "column ads: not a whole number from 1 to 100" in prepare("--slots", "ads", log=log + "x,y,1,0,0\n", code=2).err
    )
    assert "two roles" in prepare("--slots", "slot", code=2).err
    assert "--slots must be a whole number from 1 to 100" in prepare("--slots", 0, code=2).err
