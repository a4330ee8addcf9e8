"""`mgd backtest` for spark-submit. It takes the same arguments."""

from mgd_spark.cli.main import main

if __name__ == "__main__":
    main("backtest")
