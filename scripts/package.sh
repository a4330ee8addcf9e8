#!/usr/bin/env bash
# Build what spark-submit ships to a cluster, into the given folder or dist/. docs/cluster.md says how to use it.
# Run it on the cluster's operating system and processor type, with PYTHON set to the cluster's Python version.
# PROCESSORS names the processors whose kernels are shipped compiled. S3_JARS=1 adds the jars for s3a://.
mkdir -p "${1:-$(dirname "$0")/../dist}"
dist=$(cd "${1:-$(dirname "$0")/../dist}" && pwd)
source "$(dirname "$0")/environment.sh"
if [ -z "${PYTHON:-}" ]; then
    pinned_environment delta
    PYTHON=.venv/bin/python
    echo "warning: PYTHON is not set, so this builds for the Python and the Spark of the checkout's .venv" >&2
fi
# A distribution of Spark, such as the one in its image, has pyspark in these archives.
spark_path=${SPARK_HOME:+$(printf '%s:' "$SPARK_HOME"/python/lib/*.zip)}
describe='import platform, pyspark; print(f"Building for Python {platform.python_version()} and Spark {pyspark.__version__}")'
if ! PYTHONPATH=$spark_path${PYTHONPATH:-} "$PYTHON" -c "$describe" >&2; then
    echo "error: $PYTHON cannot import pyspark. Install the cluster's version into it, or set SPARK_HOME." >&2
    exit 1
fi
# Given a bare name such as python3, uv would prefer the checkout's .venv to the PATH.
PYTHON=$("$PYTHON" -c 'import sys; print(sys.executable)')
packaged() { PYTHONPATH=$spark_path$dist/mgd_env${PYTHONPATH:+:$PYTHONPATH} "$PYTHON" "$@"; }

rm -rf "$dist/mgd_env" "$dist"/mgd_spark-*.whl
installer build --wheel --no-create-gitignore --python "$PYTHON" --out-dir "$dist" .
rm -rf build

# pyspark is left out, since the cluster has its own.
# The files are copies, so that a change to one cannot reach the installer's cache.
install() { installer pip install --python "$PYTHON" --target "$dist/mgd_env" --link-mode copy "$@"; }
install --no-deps "$dist"/mgd_spark-*.whl
install --requirement conf/requirements-serving.txt --requirement conf/requirements-driver.txt
if [ "$(uname -m)" = x86_64 ]; then usual="x86-64-v4 x86-64-v3"; else usual=generic; fi
read -ra processors <<<"${PROCESSORS-$usual}"
if [ ${#processors[@]} -gt 0 ]; then
    echo "Compiling the kernels for ${processors[*]} (a few minutes, the first time)" >&2
    packaged scripts/ship_kernels.py "${processors[@]}"
fi
tar -C "$dist/mgd_env" -cf - . | gzip -1 >"$dist/mgd_env.tar.gz"

mkdir -p "$dist/jars" "$dist/jobs"
cp jobs/*.py "$dist/jobs"
cp scripts/submit.sh conf/kubernetes/pod.yaml "$dist"
for file in conf/spark-*.conf; do
    DIST=$dist awk '/^spark\.(archives|jars|kubernetes\.[a-z]+\.podTemplateFile) / { $2 = ENVIRON["DIST"] "/" $2 } 1' "$file" >"$dist/${file#conf/}"
done
packaged -c '
import shutil, sys
from mgd_spark.spark.jars import delta_jars, fetched
from mgd_spark.spark.versions import s3_artifacts
for jar in [*delta_jars(), *map(fetched, s3_artifacts() if sys.argv[2] == "1" else [])]:
    shutil.copy(jar, sys.argv[1])' "$dist/jars" "${S3_JARS:-0}"
echo "Built $dist"
