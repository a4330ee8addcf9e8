"""The whole job on local Spark, beside a floor job."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import psutil
import pyarrow.parquet as pq

from scripts.bench.families import first_seed, print_table


class Measured(NamedTuple):
    seconds: float
    peak: int  # bytes resident in all of the job's processes
    driver: int  # and in its Python driver
    output: str


def measured(*arguments: object, checkout: Path | None = None) -> Measured:
    """Run a module of this checkout, or of another."""
    env = os.environ | {"PYTHONPATH": str(checkout.resolve())} if checkout else None
    command = [sys.executable, "-m", *map(str, arguments)]
    started, peak, driver = time.monotonic(), 0, 0
    with tempfile.TemporaryFile("w+") as output:
        job = psutil.Popen(command, cwd=checkout, env=env, stdout=output, stderr=subprocess.STDOUT)
        while job.poll() is None:
            with suppress(psutil.Error):
                sizes = [process.memory_info().rss for process in (job, *job.children(recursive=True))]
                peak, driver = max(peak, sum(sizes)), max(driver, sizes[0])
            time.sleep(0.2)
        output.seek(0)
        text = output.read()
    if job.returncode:
        raise click.ClickException(text)
    return Measured(time.monotonic() - started, peak, driver, text)


def _in_random_order(given: Path, shuffled: Path, seed: int) -> None:
    """Copy an input, with the rows of its supply and edges permuted among as many files."""
    shutil.copytree(given / "contracts.parquet", shuffled / "contracts.parquet")
    for name in ("supply.parquet", "edges.parquet"):
        rows, files = pq.read_table(given / name), len(list((given / name).glob("*.parquet")))
        (shuffled / name).mkdir()
        for k, own in enumerate(np.array_split(np.random.default_rng(seed).permutation(len(rows)), files)):
            pq.write_table(rows.take(own), shuffled / name / f"part-{k:05}.parquet")


@click.command(help=__doc__)
@first_seed
@click.option("--size", multiple=True, default=["3000:40", "10000000:1000"], help="EDGES:CONTRACTS[:SLOTS]")
@click.option("--duals-only", is_flag=True)
@click.option("--random-order", is_flag=True, help="Permute the rows, which are otherwise laid out by page.")
@click.option("--floor/--no-floor", default=True)
@click.option("--memory", default="4g", help="The JVM's heap.")
@click.option("--scratch", type=click.Path(path_type=Path), help="Keep the generated inputs here, and reuse them.")
@click.option("--release", type=click.Path(exists=True, path_type=Path), help="Add a row for this other checkout.")
def spark(
    seed: int,
    size: tuple[str, ...],
    duals_only: bool,
    random_order: bool,
    floor: bool,
    memory: str,
    scratch: Path | None,
    release: Path | None,
) -> None:
    def rows(folder: Path) -> Iterator[list[str]]:
        for one in size:
            edges, contracts, slots = map(int, [*one.split(":"), "1"][:3])
            given, plans = folder / f"input-{edges}-{contracts}-{slots}-{seed}", folder / "plans"
            if not given.exists():
                shape = ["--edges", edges, "--contracts", contracts, "--slots", slots, "--seed", seed]
                measured("mgd_spark", "generate", "--output", given, *shape)
            if random_order:
                by_page, given = given, given.with_name(f"{given.name}-random")
                if not given.exists():
                    _in_random_order(by_page, given, seed)
            flags = ["--conf", f"spark.driver.memory={memory}", *["--duals-only"] * duals_only]
            for checkout in (None, release) if release else (None,):
                job = measured("mgd_spark", "solve", "--input", given, "--output", plans, *flags, checkout=checkout)
                least = measured("scripts.bench.floor_job", given, plans / "floor").seconds if floor else 0
                shutil.rmtree(plans)
                yield [
                    f"{edges:,} / {contracts:,} / {slots}" + ", the release" * bool(checkout),
                    re.findall(r"after (\d+) pass", job.output)[0],
                    *re.findall(r"\d+\.\d", re.findall(r"Seconds .*", job.output)[0]),
                    f"{job.seconds:.1f}",
                    f"{least:.1f} ({job.seconds / least:.2f}×)" if floor else "",
                    f"{job.peak / 1e9:.1f} ({job.driver / 1e9:.2f})",
                ]

    header = [
        "edges / contracts / slots",
        "passes",
        "start-up",
        "shuffle",
        "validation",
        "packing",
        "all passes",
        "writing",
    ]
    with tempfile.TemporaryDirectory() as temporary:
        print_table(
            [*header, "whole job", "floor job", "peak GB (Python driver)"], rows(Path(scratch or temporary).resolve())
        )


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False))
def engines(folder: str) -> None:
    """The whole command on a small input, in process and on Spark."""
    with tempfile.TemporaryDirectory() as plans:
        job = "mgd_spark", "solve", "--input", folder, "--output", plans, "--engine"
        seconds = {name: min(measured(*job, name).seconds for _ in range(2)) for name in ("process", "spark")}
    print_table(
        ["engine", "seconds", "ratio"],
        ([name, f"{took:.1f}", f"{took / seconds['spark']:.2f}"] for name, took in seconds.items()),
    )
