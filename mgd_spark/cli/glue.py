"""Set aside the arguments that AWS Glue adds to those of a job."""

import re
from collections.abc import Sequence

# These are Glue's documented job parameters, and those that its launcher is seen to add. They go by name, so that a
# misspelt option of ours is still refused.
GLUE_OPTION = re.compile(
    r"--(JOB_\w+|WORKFLOW_\w+|SECURITY_CONFIGURATION|(Redshift)?TempDir|scriptLocation|class|encryption-type"
    r"|(additional|auto|continuation|continuous|custom|customer|datalake|disable|enable|executor|extra|glue|internal"
    r"|job|python|spark|system|tenant|use|user-jars|write-shuffle)-[\w-]+)(=.*)?",
    re.DOTALL,
)


def without_glue(arguments: Sequence[str]) -> list[str]:
    """Return a job's own arguments. They are all its own unless Glue has named the job or its folder."""
    if not any(one.startswith(("--JOB_", "--TempDir")) for one in arguments):
        return list(arguments)
    own, is_glues = [], True  # Glue may leave the value of a flag that it has taken, before the first option.
    for one in arguments:
        if one.startswith("--"):
            is_glues = bool(GLUE_OPTION.fullmatch(one))
        if not is_glues:
            own.append(one)
    return own
