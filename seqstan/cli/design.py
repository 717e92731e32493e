import seqstan
from seqstan.cli.shared import AsJson, Assignments, Jobs, SpecPath, overrides_of, show


def design(
    spec: SpecPath, assignments: Assignments = None, jobs: Jobs = None, as_json: AsJson = False
) -> None:
    """Find the smallest n and its thresholds, and confirm them on fresh trials."""
    show(seqstan.design(spec, overrides_of(assignments), jobs=jobs), as_json)
