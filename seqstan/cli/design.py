import seqstan
from seqstan.cli import shared


def design(
    spec: shared.SpecPath,
    out: shared.OutPath = None,
    assignments: shared.Assignments = None,
    removals: shared.Removals = None,
    draft: shared.Draft = False,
    engine: shared.Engine = None,
    jobs: shared.Jobs = None,
    scheduler: shared.Scheduler = None,
    keep_all_draws: shared.KeepAllDraws = False,
    as_json: shared.AsJson = False,
) -> None:
    """Find the smallest n and its thresholds, and confirm them on fresh trials."""
    result = seqstan.design(
        spec,
        shared.overrides_of(assignments, removals),
        out=shared.folder_for(out, spec.stem),
        draft=draft,
        engine=engine,
        jobs=jobs,
        scheduler=scheduler,
        keep_all_draws=keep_all_draws,
    )
    shared.show(result, as_json)
