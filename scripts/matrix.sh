#!/usr/bin/env bash
# Test on the oldest supported set and on the newest, and have each serve and extend the other's store.
# It also tests Spark 4.0 and 4.1, and runs the long tests: YARN, three hosts and days of Airflow.
# --short runs a few tests on the oldest alone, beside the environment that scripts/test.sh made.
source "$(dirname "$0")/environment.sh"
unset PYTHONDONTWRITEBYTECODE

floors=$(sed -En 's/^([a-z-]+)>=([0-9.]+).*/\1==\2/p' conf/requirements-serving.txt conf/requirements-driver.txt conf/requirements-server.txt)
# shellcheck disable=SC2086
MINOR=10 environment .venv-oldest --no-compile --editable '.[delta,report,server,test]' $floors \
    pyspark==3.5.3 delta-spark==3.3.0 jinja2==3.1.2 matplotlib==3.8.0
provide_java .venv-oldest

if [ "${1:-}" = --short ]; then
    newest=.venv
    .venv-oldest/bin/python -m pytest -q --disable-warnings tests/system/test_readme.py tests/planning/test_flights.py::test_spark_plans_flights_as_the_process_does \
        tests/preparation/test_users.py::test_page_views_by_user_and_local_hour_with_no_id &
    tests=$!  # they run beside the exchange, since each keeps about one core busy
else
    newest=.venv-newest
    MINOR=10 environment .venv-airflow-2 --no-compile --requirement conf/requirements-airflow.txt apache-airflow==2.10.5
    MINOR=13 environment "$newest" --editable '.[connect,delta,fuzz,report,server,test]'
    environment .venv-airflow --no-compile --requirement conf/requirements-airflow.txt
    if command -v cargo >/dev/null; then
        cargo install --quiet --root .rtblint --version '^0.14' rtblint
        export PATH="$PATH:$PWD/.rtblint/bin"
    fi
    # Killed drivers and the browser are left to scripts/test.sh.
    wanted=(-q --disable-warnings --numprocesses 2 --dist loadfile -m '(not slow or platform) and not long')
    MGD_TEST_AIRFLOW=.venv-airflow-2 .venv-oldest/bin/python -m pytest "${wanted[@]}"
    "$newest/bin/python" -m pytest "${wanted[@]}"
    for spark in 4.0.1 4.1.1; do
        environment ".venv-spark-$spark" --no-compile --editable '.[connect,delta,report,server,test]' "pyspark==$spark"
        ".venv-spark-$spark/bin/python" -m pytest -q --disable-warnings --numprocesses 2 --dist loadfile -m 'jvm and not slow and not long'
    done
    "$newest/bin/python" -m pytest -q --disable-warnings -m long
fi

scratch=$(mktemp -d)
trap 'wait; rm -rf "$scratch"' EXIT
.venv-oldest/bin/python -m scripts.exchange write "$scratch/a"
"$newest/bin/python" -m scripts.exchange extend "$scratch/a"
if [ "${1:-}" = --short ]; then
    wait "$tests"
else
    "$newest/bin/python" -m scripts.exchange write "$scratch/b"
    .venv-oldest/bin/python -m scripts.exchange extend "$scratch/b"
fi
