"""Run the examples of a page of the manual, as a reader would."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

from tests.support.helpers import ROOT


def blocks(text):
    """Return the language, the file name if there is one, and the code of each block."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def opening(page):
    """Return what a guide has before its first section."""
    return (ROOT / "docs" / page).read_text().partition("\n## ")[0]


def follow(text, mgd):
    """Run the blocks in the current folder, and return what the commands printed. A job stands for its command."""
    shutil.copytree(ROOT / "docs/examples", "docs/examples", dirs_exist_ok=True)
    printed = ""
    for language, name, code in blocks(text):
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(code)
        elif language == "python":
            exec(code, {})
        elif language == "pycon":
            example = doctest.DocTestParser().get_doctest(code, {}, "the example", None, 0)
            assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
        elif language == "sh":
            commands = re.sub(r"spark-submit jobs/(\w+)\.py", r"mgd \1", code.replace("\\\n", ""))
            printed += "".join(mgd(*shlex.split(line)).out for line in re.findall("^mgd (.*)", commands, re.MULTILINE))
    return printed
