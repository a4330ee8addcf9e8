"""`mgd prepare --period hour` on a simulated log, beside a floor job."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from scripts.bench.families import first_seed, print_table
from scripts.bench.on_spark import measured
from scripts.bench.scored_views import marketplace, prepare_flags, write_log

ATTRIBUTES = {"section": 20, "region": 25, "device": 3, "age": 4}  # 6,000 audiences
DAYS, START = 28, 1_767_571_200  # from 2026-01-05
VIEWS_A_USER = 50
CONTRACTS = 1000
TAGS, TAGS_A_VIEW = 10_000, 5


def _write_log(folder: Path, views: int, seed: int, text_times: bool) -> None:
    """Write a file for each day, in order of time. The values of each attribute follow Zipf's law."""
    (folder / "log").mkdir(parents=True)
    by_hour = 1.2 - np.cos(np.arange(24) * np.pi / 12)
    for day in range(DAYS):
        rng, count = np.random.default_rng([seed, day]), views // DAYS
        seconds = np.sort(3600 * rng.choice(24, count, p=by_hour / by_hour.sum()) + rng.integers(0, 3600, count))
        time = pa.array(START + 86400 * day + seconds, pa.timestamp("s"))
        columns = {"time": time.cast(pa.string() if text_times else pa.timestamp("us", "UTC"))}
        for name, values in ATTRIBUTES.items():
            weight = 1 / np.arange(1, values + 1)
            drawn = rng.choice(values, count, p=weight / weight.sum())
            columns[name] = pa.array([f"{name}{k}" for k in range(values)]).take(drawn)
        user = pa.array((views // VIEWS_A_USER * rng.random(count) ** 2).astype(int), mask=rng.random(count) < 0.1)
        columns |= {"user": user.cast(pa.string()), "price": rng.lognormal(0, 0.8, count).round(2)}
        pq.write_table(pa.table(columns | {"click": rng.random(count) < 0.01}), folder / f"log/day-{day:02}.parquet")


def _write_contracts(folder: Path, seed: int) -> None:
    """Each contract targets a third of the values of two attributes."""
    rng, ids = np.random.default_rng(seed), [f"c{j}" for j in range(CONTRACTS)]
    rules = [
        {"contract_id": contract, "attribute": name, "operator": "in", "value": f"{name}{value}"}
        for contract in ids
        for name in rng.choice(list(ATTRIBUTES), 2, replace=False).tolist()
        for value in rng.choice(ATTRIBUTES[name], ATTRIBUTES[name] // 3, replace=False)
    ]
    pq.write_table(pa.Table.from_pylist(rules), folder / "targeting.parquet")
    pq.write_table(pa.table({"contract_id": ids, "demand": [1000] * CONTRACTS}), folder / "contracts.parquet")


@click.command(help=__doc__)
@first_seed
@click.option("--views", multiple=True, default=[5_000_000, 50_000_000], type=int)
@click.option("--text-times", is_flag=True, help="Give the times as text, and not as timestamps.")
@click.option("--scratch", type=click.Path(path_type=Path), help="Keep the generated logs here, and reuse them.")
def prepare(seed: int, views: tuple[int, ...], text_times: bool, scratch: Path | None) -> None:
    def rows(folder: Path) -> Iterator[list[str]]:
        for count in views:
            given, output = folder / f"log-{count}-{seed}{'-text' * text_times}", folder / "prepared"
            if not given.exists():
                _write_log(given, count, seed, text_times)
                _write_contracts(given, seed)
            floor = measured("scripts.bench.prepare_floor_job", given / "log", output, *ATTRIBUTES).seconds
            flags = [f"--{name}={given}/{name}.parquet" for name in ("contracts", "targeting")]
            flags += [f"--log={given}/log", *(f"--audience={name}" for name in ATTRIBUTES), "--time=time"]
            for name, more in {
                "targeting": [],
                "users and prices too": ["--user=user", "--auction-price=price"],
            }.items():
                shutil.rmtree(output)
                job = measured("mgd_spark", "prepare", *flags, *more, "--period=hour", "--output", output)
                cells = f"{job.seconds:.0f}", f"{floor:.0f}", f"{job.seconds / floor:.2f}"
                yield [f"{count:,}", name, *cells, f"{job.peak / 1e9:.1f} ({job.driver / 1e9:.2f})"]
            shutil.rmtree(output)

    with tempfile.TemporaryDirectory() as temporary:
        header = ["views", "with", "seconds", "floor job", "ratio", "peak GB (Python driver)"]
        print_table(header, rows(scratch or Path(temporary)))


def _with_tags(given: Path, tagged: Path, seed: int) -> None:
    """Copy a log and its rules, with a list of tags for each view. One contract in fifty has a rule on one."""
    rng = np.random.default_rng(seed)
    weight = 1 / np.arange(10, 10 + TAGS)
    names = pa.array([f"tag{k}" for k in range(TAGS)])
    (tagged / "log").mkdir(parents=True)
    for file in sorted((given / "log").iterdir()):
        rows = pq.read_table(file)
        drawn = names.take(rng.choice(TAGS, TAGS_A_VIEW * len(rows), p=weight / weight.sum()))
        tags = pa.ListArray.from_arrays(np.arange(len(rows) + 1, dtype=np.int32) * TAGS_A_VIEW, drawn)
        pq.write_table(rows.append_column("tags", tags), tagged / "log" / file.name)
    rules = [
        {"contract_id": f"c{j}", "attribute": "tags", "operator": rng.choice(["in", "not in"]), "value": f"tag{tag}"}
        for j, tag in zip(range(0, CONTRACTS, 50), rng.choice(TAGS, CONTRACTS // 50), strict=True)
    ]
    every = pq.read_table(given / "targeting.parquet").to_pylist() + rules
    pq.write_table(pa.Table.from_pylist(every), tagged / "targeting.parquet")


@click.command()
@first_seed
@click.option("--views", default=5_000_000)
@click.option("--days", default=14, help="Of the forecast.")
def bookings(seed: int, views: int, days: int) -> None:
    """Add a line to a book, beside `prepare` and `solve`; and what lists of tags cost `prepare`."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        _write_log(folder, views, seed, text_times=False)
        _write_contracts(folder, seed)
        _with_tags(folder, folder / "tagged", seed)

        def prepare(given: Path, *more: str) -> float:
            flags = [f"--log={given}/log", f"--targeting={given}/targeting.parquet", f"--output={given}/input"]
            flags += [f"--contracts={folder}/contracts.parquet", *(f"--audience={name}" for name in ATTRIBUTES)]
            return measured(
                "mgd_spark", "prepare", *flags, "--time=time", "--period=hour", f"--horizon-days={days}", *more
            ).seconds

        prepared = prepare(folder)
        solve = "mgd_spark", "solve", f"--input={folder}/input", f"--output={folder}/plans"
        solved = measured(*solve).seconds
        for name, row in {
            "contracts": {"contract_id": "new", "demand": 1000},
            "targeting": {"contract_id": "new", "attribute": "device", "operator": "in", "value": "device1"},
        }.items():
            rows = [*pq.read_table(folder / f"{name}.parquet").to_pylist(), row]
            pq.write_table(pa.Table.from_pylist(rows), folder / f"new-{name}.parquet")
        changed = (f"--{name}={folder}/new-{name}.parquet" for name in ("contracts", "targeting"))
        booked = measured(*solve, *changed, "--warm-start=current").seconds
        tagged = prepare(folder / "tagged", "--audience=tags")
        timed = [
            ["`prepare` and `solve`", f"{prepared:.1f} + {solved:.1f}", ""],
            ["`solve --targeting`, with one more line", f"{booked:.1f}", f"{booked / (prepared + solved):.2f}"],
            ["`prepare` with lists of tags", f"{tagged:.1f}", f"{tagged / prepared:.2f}"],
        ]
        print_table(["job", "seconds", "ratio"], timed)


@click.command()
@first_seed
@click.option("--rows", default=100_000_000)
@click.option("--merchants", multiple=True, default=[1000, 20_000], type=int)
@click.option("--scratch", type=click.Path(path_type=Path), help="Keep the generated logs here, and reuse them.")
def prepare_views(seed: int, rows: int, merchants: tuple[int, ...], scratch: Path | None) -> None:
    """`mgd prepare --view` on a simulated log of 3 positions and 10 candidates, beside a floor job."""

    def measures(folder: Path) -> Iterator[list[str]]:
        for count in merchants:
            given = folder / f"views-{rows}-{count}-{seed}"
            output = folder / "prepared"
            if not given.exists():
                world = marketplace(count, rows // 30 // 7, 1, 0.7, 0.1, seed)
                write_log(world, given / "log")
                pq.write_table(world.contracts(), given / "contracts.parquet")
            floor = measured("scripts.bench.views_floor_job", given / "log", output).seconds
            shutil.rmtree(output)
            job = measured("mgd_spark", "prepare", *prepare_flags(given, 1), "--output", output)
            edges = sum(pq.read_metadata(file).num_rows for file in output.glob("edges.parquet/*.parquet"))
            shutil.rmtree(output)
            yield [f"{count:,}", f"{edges:,}", f"{job.seconds:.0f}", f"{floor:.0f}", f"{job.seconds / floor:.2f}"]

    with tempfile.TemporaryDirectory() as temporary:
        print_table(
            ["merchants", "edges written", "seconds", "floor job", "ratio"], measures(scratch or Path(temporary))
        )
