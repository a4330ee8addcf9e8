import pytest
from crawleruseragents import CRAWLER_USER_AGENTS_DATA

from mgd_spark.adserver.http.robots import LISTED, Robots

ANDROID = "Mozilla/5.0 (Linux; Android {}; wv) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0 Mobile Safari/537.36"
PEOPLE = [
    ANDROID.format("15; Pixel 8 Build/AP3A.240617.008"),
    ANDROID.format("14; SM-S911B Build/UP1A.231005.007")
    + " [FB_IAB/FB4A;FBAV/494.0.0.55.73;IABMV/1;] MetaIAB Facebook",
    ANDROID.format("13; SM-A536B Build/TP1A.220624.014") + " Viber/23.9.1.0",
    ANDROID.format("12; V2148A Build/SP1A.210812.003") + " SogouMSE,SogouMobileBrowser/5.30.8",
]
ROBOTS = [
    "Mozilla/5.0 (compatible; Googlebot/2.1; +http://www.google.com/bot.html)",
    "facebookexternalhit/1.1 (+http://www.facebook.com/externalhit_uatext.php)",
    "Sogou web spider/4.0(+http://www.sogou.com/docs/help/webmasters.htm#07)",
    "Mozilla/5.0 AppleWebKit/537.36 (KHTML, like Gecko; compatible; GPTBot/1.2; +https://openai.com/gptbot)",
]


@pytest.fixture(scope="module")
def robots():
    return Robots()


def test_people_whom_the_list_takes_for_robots_get_ads(robots):
    assert all(map(LISTED.match, PEOPLE))
    assert [agent for agent in (*PEOPLE, "", None, "curl/8.5.0", "okhttp/4.12.0") if robots.is_robot(agent)] == []
    assert all(map(robots.is_robot, ROBOTS))


def test_the_list_finds_every_robot_on_it():
    listed = [one for one in CRAWLER_USER_AGENTS_DATA if {"browser-automation", "http-library"}.isdisjoint(one["tags"])]
    assert [agent for one in listed for agent in one["instances"] if not LISTED.match(agent)] == []


def test_the_user_has_the_last_word():
    robots = Robots(allowed=["googlebot"], blocked=["Viber", "compatible"])
    assert [robots.is_robot(agent) for agent in (ROBOTS[0], PEOPLE[2], PEOPLE[0])] == [False, True, False]
