"""Write a made-up site for `mgd serve`: a week's input from today, as `mgd prepare` would give it, and a page."""

import json
import shutil
from pathlib import Path

import click
import pandas as pd

ROOT = Path(__file__).parents[1]
COLOURS = {"shoes": "#c2452d", "coffee": "#6f4e37", "bank": "#2563a8"}
BOX = (
    '<div style="width:300px;height:250px;display:grid;place-items:center;font:32px sans-serif;color:white;'
    'background:{}">{}</div>'
)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--server", default="http://127.0.0.1:8080", show_default=True, help="Where the page finds `mgd serve`.")
def main(folder: Path, server: str) -> None:
    """The contracts have bought every view, so that each is on every page that its cap allows."""
    today, ids = pd.Timestamp.now("UTC").floor("D"), list(COLOURS)
    week = {"starts_at": today, "ends_at": today + pd.Timedelta(days=7)}
    creatives = [BOX.format(colour, name) for name, colour in COLOURS.items()]
    tables = {
        "supply": pd.DataFrame({"request_id": ["page|news#1"], "supply": 30_000, "slots": 3, **week}),
        "contracts": pd.DataFrame({"contract_id": ids, "demand": 10_000, "cap_per_day": [3, None, None]}).assign(
            cpm=[4, 2.5, 3], creative=creatives, advertiser_domain=[f"{name}.example" for name in ids]
        ),
        "creatives": pd.DataFrame({"contract_id": "shoes", "creative_id": ["wide", "box"]}).assign(
            size=["728x90", "300x250"], creative=["A banner that fits no slot here", None]
        ),
        "edges": pd.DataFrame({"request_id": "page|news#1", "contract_id": ids}),
        "user_views": pd.DataFrame({"user": range(100), "page_id": "page|news#1"}),
        "targeting_rules": pd.DataFrame({"contract_id": ids}).assign(
            source=None, attribute=None, operator=None, value=None
        ),
        "log_columns": pd.DataFrame({"role": ["page"], "name": ["section"], "place": [0]}),
    }
    for part in ("input", "www"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    for name, rows in tables.items():
        rows.to_csv(folder / "input" / f"{name}.csv", index=False)
    for file in (ROOT / "scripts/demo/index.html", ROOT / ".prebid/prebid.js"):
        shutil.copy(file, folder / "www")
    (folder / "www/settings.js").write_text(f"const AD_SERVER = {json.dumps(server)};\n")


if __name__ == "__main__":
    main()
