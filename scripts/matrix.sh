#!/usr/bin/env bash
# Test on the oldest supported set and on the newest, and have each serve and extend the other's store.
# It also tests Spark 4.0 and 4.1, and runs the long tests, such as those of YARN, Kubernetes and days of Airflow.
# Name some of the stages below to run only those. A stage that fails does not stop the others.
# --short runs a few tests on the oldest alone.
source "$(dirname "$0")/environment.sh"
unset PYTHONDONTWRITEBYTECODE
STAGES=(oldest newest spark-4.0.1 spark-4.1.1 long exchange)

provide_oldest() {
    # shellcheck disable=SC2046
    MINOR=10 environment .venv-oldest --constraint conf/constraints-oldest.txt --editable '.[delta,report,server,test]' \
        $(oldest_versions)
    provide_java .venv-oldest
}

# This one has no pins, so that it finds what a new release of a library breaks.
provide_newest() {
    MINOR=13 environment .venv-newest --editable '.[connect,delta,fuzz,report,server,test]'
    provide_airflow
    provide_java .venv-newest
}

# run_tests ENVIRONMENT MARKERS
run_tests() {
    provide_valkey
    "$1/bin/python" -m pytest -q --disable-warnings --numprocesses 2 --dist loadfile --no-loadscope-reorder -m "$2"
}

# exchange WRITER EXTENDER
exchange() {
    local scratch
    scratch=$(mktemp -d)
    "$1/bin/python" -m scripts.exchange write "$scratch/store"
    "$2/bin/python" -m scripts.exchange extend "$scratch/store"
    rm -rf "$scratch"
}

run_stage() {
    # Killed drivers and the browser are left to scripts/test.sh.
    local usual='platform or not (slow or long)'
    case $1 in
    oldest)
        provide_oldest
        MINOR=10 environment .venv-airflow-2 --requirement conf/requirements-airflow.txt apache-airflow==2.10.5
        MGD_TEST_AIRFLOW=.venv-airflow-2 run_tests .venv-oldest "$usual"
        ;;
    newest)
        provide_newest
        if command -v cargo >/dev/null; then
            cargo install --quiet --root .rtblint --version '^0.14' rtblint
            export PATH="$PATH:$PWD/.rtblint/bin"
        fi
        run_tests .venv-newest "$usual"
        ;;
    spark-*)
        environment ".venv-$1" --editable '.[connect,delta,report,server,test]' "pyspark==${1#spark-}"
        provide_java ".venv-$1"
        run_tests ".venv-$1" 'jvm and not slow and not long'
        ;;
    long)
        provide_newest
        provide_platforms
        run_tests .venv-newest 'long and not platform'
        ;;
    exchange)
        provide_newest
        provide_oldest
        exchange .venv-oldest .venv-newest
        exchange .venv-newest .venv-oldest
        ;;
    *)
        echo "error: there is no stage $1. The stages are: ${STAGES[*]}" >&2
        return 2
        ;;
    esac
}

if [ "${1:-}" = --short ]; then
    provide_oldest
    # Or else both of pytest's workers, and each of their Sparks' workers, would compile the same kernels at once.
    .venv-oldest/bin/python -m scripts.compile_kernels
    .venv-oldest/bin/python -m pytest -q --disable-warnings --numprocesses 2 tests/system/test_readme.py \
        tests/solver/test_flights.py::test_spark_plans_flights_as_the_process_does \
        tests/planning/preparation/test_users.py::test_page_views_by_user_and_local_hour_with_no_id
    exit
fi

[ $# -gt 0 ] || set -- "${STAGES[@]}"
failed=()
for stage in "$@"; do
    echo "Stage $stage" >&2
    # In the background a stage ends at its first error. As a condition it would go on.
    run_stage "$stage" &
    wait $! || failed+=("$stage")
done
if [ ${#failed[@]} -gt 0 ]; then
    echo "error: these stages failed: ${failed[*]}" >&2
    exit 1
fi
