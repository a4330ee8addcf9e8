"""Each guide begins with an example. Those of the cluster, Java, the pipeline and HTTP have tests of their own."""

import pytest

from tests.support.manual import blocks, follow, opening

IN_PYTHON = ["auction", "contract-life", "explain", "flights", "goals", "quotes", "roulette", "serving"]


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("guide", [*IN_PYTHON, pytest.param("scored-views", marks=pytest.mark.jvm)])
def test_a_session_in_python_gives_what_the_guide_shows(guide, mgd, request):
    if guide == "scored-views":
        request.getfixturevalue("spark")
    text = opening(f"{guide}.md")
    assert [language for language, _, _ in blocks(text)] == ["pycon"]
    follow(text, mgd)


@pytest.mark.parametrize(
    ("guides", "printed"),
    [
        (["analysis"], "paced"),
        (["backtest"], "descent"),
        (["frequency-caps"], "optimal"),
        (["line-items"], "optimal"),
        (["operations"], "tuesday"),
        (["pacing"], "shoes"),
        (["prepare", "ad-server", "events"], "Shoe shop"),
    ],
    ids=str,
)
def test_the_commands_run(spark, mgd, guides, printed):
    assert printed in [follow(opening(f"{guide}.md"), mgd) for guide in guides][-1]
