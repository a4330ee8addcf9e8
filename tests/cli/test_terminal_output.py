"""Tables for a terminal."""

from mgd_spark.cli.terminal_output import table


def test_the_first_columns_align_left_and_the_others_right():
    laid_out = table(["id", "kind", "n"], [["long id", "a", "1,000"], ["b", "", "2"]], left=2)
    assert laid_out.splitlines() == [
        "id       kind      n",
        "long id  a     1,000",
        "b                  2",
    ]


def test_a_wide_character_takes_two_places_and_a_control_character_is_spelt_out():
    laid_out = table(["id", "n"], [["广告", "1"], ["a\x1b\n", "22"]])
    assert laid_out.splitlines() == [
        "id        n",
        "广告      1",
        "a\\x1b\\n  22",
    ]


def test_a_table_with_no_rows_is_its_header():
    assert table(["id", "n"], []) == "id  n"
