"""Running a sweep's combinations, in an order that lets them share simulations."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from seqstan.errors import InputError, SeqstanError
from seqstan.options import RunOptions, tell
from seqstan.planning.reuse import reusable, why_not_reusable
from seqstan.results.provenance import TARGETS, Manifest, changed_keys, same_release
from seqstan.results.result import Result
from seqstan.results.sweep import Combination, Sweep
from seqstan.simulation.study import Study
from seqstan.store.folder import REPORT, RunFolder, write_report
from seqstan.store.inputs import first_manifest, inputs_of
from seqstan.store.locks import SaveError, claimed
from seqstan.store.manifest import MANIFEST
from seqstan.store.revisions import check_revision, is_answer
from seqstan.store.runs import claimed_out, run
from seqstan.store.stored import read_run
from seqstan.store.sweeps import SWEEP, TABLE, read_sweep, run_name, write_sweep


@dataclass(frozen=True)
class PlannedRun:
    """A valid combination. `n` is the size to evaluate at, or None to search for one."""

    combination: Combination
    study: Study
    n: int | None

    @property
    def verb(self) -> str:
        return "design" if self.n is None else "evaluate"

    @cached_property
    def manifest(self) -> Manifest:
        return first_manifest(inputs_of(self.study), self.verb, self.n)


def run_sweep(sweep: Sweep, plans: list[PlannedRun], options: RunOptions) -> Sweep:
    if options.scheduler is not None:
        from seqstan.parallel.cluster import ClusterPool

        ClusterPool(options.scheduler).close()  # a wrong address fails once, and at once
    if options.out is None:
        list(_run_all(plans, options, None))
        return sweep
    identity = [[c.values for c in sweep.combinations], [asdict(plan.manifest) for plan in plans]]
    with claimed_out(options, identity, SWEEP, "sweep") as folder:
        if (folder / SWEEP).exists():
            _take_up(folder, plans, options)
        sweep.folder = folder
        tell(options, f"Saving to {folder}")
        table = _save(sweep, folder)
        (folder / REPORT).unlink(missing_ok=True)  # or it would outlive the table that it shows
        for _ in _run_all(plans, options, folder):
            table = _save(sweep, folder)
        if table.name != TABLE:
            tell(options, f"{TABLE} is open in another program, so the whole table is in {table}.")
        write_report(sweep, folder)
    return sweep


def _save(sweep: Sweep, folder: Path) -> Path:
    listed = [(combination.values, combination.error) for combination in sweep.combinations]
    return write_sweep(folder, sweep.title, sweep.held, listed, sweep.rows())


def _take_up(folder: Path, plans: list[PlannedRun], options: RunOptions) -> None:
    """Enter an earlier sweep's results. It may gain values and take what a run takes, no more."""
    planned = {run_name(plan.combination.values): plan for plan in plans}
    for values, _ in read_sweep(folder)[2]:
        place = folder / run_name(values)
        if not (place / MANIFEST).is_file():
            continue
        with claimed(place, MANIFEST, "run"):
            earlier, plan = RunFolder(place), planned.get(place.name)
            finished = earlier.manifest if earlier.manifest and earlier.manifest.finished else None
            if plan:
                for doubt in check_revision(earlier, plan.manifest, plan.study):
                    tell(options, doubt)
            elif finished:
                raise InputError(
                    f"{folder} holds a different sweep, with {Combination(values).label}. Nothing "
                    "was changed. A sweep can take more values. For all else, use a new folder."
                )
        if plan and finished and is_answer(finished, plan.manifest):
            plan.combination.result = read_run(place, model=plan.study.spec.model.object)
            plan.combination.error = None


def _run_all(plans: list[PlannedRun], options: RunOptions, folder: Path | None) -> Iterator[None]:
    """Yields after each. At most two combinations' simulations are in memory at a time."""

    def serves_most(plan: PlannedRun) -> tuple[int, int, int]:
        spec = plan.study.spec
        return spec.analyses.number, len(spec.predictive_analyses), len(spec.regions)

    waiting = sorted(plans, key=serves_most, reverse=True)
    donor: tuple[PlannedRun, Result] | None = None
    while waiting:
        served = (i for i, plan in enumerate(waiting) if donor and _serves(donor[0], plan))
        if (position := next(served, None)) is None:
            donor = None
        plan = waiting.pop(position or 0)
        combination = plan.combination
        tell(options, f"[{len(plans) - len(waiting)}/{len(plans)}] {combination.label}")
        out = folder and folder / run_name(combination.values)
        try:
            result = _run_one(plan, replace(options, out=out, report=False), donor)
        except SaveError:
            raise
        except Exception as error:
            kind = "" if isinstance(error, SeqstanError) else f"{type(error).__name__}: "
            combination.result, combination.error = None, f"{kind}{error}"
            tell(options, f"Failed: {combination.error}")
        else:
            combination.error = None
            combination.result = (
                read_run(out, model=plan.study.spec.model.object)
                if out
                else result.without_trials()
            )
            donor = donor or (plan, result)
            del result
        yield


def _serves(donor: PlannedRun, plan: PlannedRun) -> bool:
    old, new = donor.study.spec, plan.study.spec
    if donor.n != plan.n or why_not_reusable(old, plan.study):
        return False
    if plan.n is None:
        return old.search.anchors == new.search.anchors
    # What an evaluation's folder takes in place, so that the result's command can reproduce it.
    return set(changed_keys(donor.manifest, plan.manifest)) <= set(TARGETS)


def _run_one(
    plan: PlannedRun, options: RunOptions, donor: tuple[PlannedRun, Result] | None
) -> Result:
    from seqstan.planning.procedures import evaluate_design, find_design

    study, n = plan.study, plan.n
    work = find_design if n is None else partial(evaluate_design, n=n)
    if donor is None or not same_release(donor[1].manifest, plan.manifest):
        return run(study, work, options, verb=plan.verb, n=n)
    known = reusable(donor[0].study.spec, study, donor[1].simulations)
    verb = "recalibrate" if n is None else plan.verb
    return run(study, work, options, known, verb=verb, n=n, after=donor[1].manifest.steps)
