#!/usr/bin/env bash
# Build the manual into site/, and fail on any warning. With `serve`, show it at http://127.0.0.1:8000 instead.
source "$(dirname "$0")/environment.sh"
environment .venv-docs --constraint conf/constraints-docs.txt --requirement conf/requirements-docs.txt
PATH="$PWD/.venv-docs/bin:$PATH" exec mkdocs "${1:-build}" --strict --config-file conf/mkdocs.yml
