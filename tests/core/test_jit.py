import os
import shutil
import sys

import pytest

from tests.helpers import ROOT, finished

CODE = "import numpy as n; from mgd_spark.core import layout as l; print(l.group(n.array([1, 0]), 2)[0], l.__file__)"


@pytest.mark.parametrize("setting", [{}, {"NUMBA_DISABLE_JIT": "1"}])
def test_kernels_run_from_a_zip_with_no_home(tmp_path, setting):
    archive = shutil.make_archive(str(tmp_path / "code"), "zip", ROOT, "mgd_spark")
    env = os.environ | setting | {"PYTHONPATH": archive, "MGD_CACHE_DIR": f"{archive}/no", "TMPDIR": str(tmp_path)}
    env |= {"HOME": f"{archive}/no", "XDG_CACHE_HOME": f"{archive}/no"}
    assert finished([sys.executable, "-c", CODE], env=env, cwd=tmp_path).stdout.startswith(f"[1 0] {archive}")
