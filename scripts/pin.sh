#!/usr/bin/env bash
# Write conf/constraints*.txt, the versions that the scripts and CI install. Pins that still fit are kept.
# Arguments go to `uv pip compile`: --upgrade takes the newest of all, and --upgrade-package NAME that of one.
source "$(dirname "$0")/environment.sh"

# pin FILE SOURCES...
pin() {
    installer pip compile --universal --python-version 3.10 --no-annotate --no-emit-package mgd-spark \
        --custom-compile-command 'bash scripts/pin.sh' --output-file "$@" >/dev/null
}

printf '%s\n' '.[connect,delta,fuzz,report,server,test]' uv | pin conf/constraints.txt - "$@"
{ echo '.[delta,report,server,test]' && oldest_versions; } | pin conf/constraints-oldest.txt - "$@"
pin conf/constraints-airflow.txt conf/requirements-airflow.txt "$@"
pin conf/constraints-docs.txt conf/requirements-docs.txt "$@"
