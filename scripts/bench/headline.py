"""Print the README's table: the first site of the benchmark `page-views`, under two policies."""

from scripts.bench.families import print_table
from scripts.bench.page_views import outcomes

TITLES = {"behind": "the usual rule of ad servers: the most behind goes first", "mgd_spark": "**mgd_spark**"}
HEADER = ["simulated traffic and interest", "contracts filled to 99%", "with a fifth fewer users"]
HEADER += ["when some ads do not load", "click rate", "worth left to the auction"]

if __name__ == "__main__":
    found = list(outcomes(1000, 10_000, 1.5, {"mgd_spark": 1}))
    rows = []
    for policy, title in TITLES.items():
        own = [one for _, name, one in found if name == policy]
        filled = [one.filled.partition(" / ")[2] for one in own]
        rows.append([title, *filled, f"{own[0].click_rate:.1%}", f"{own[0].auction:.0%}"])
    print_table(HEADER, rows)
