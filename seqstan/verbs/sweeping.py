"""Running a sweep's combinations, in an order that lets them share simulations."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from seqstan.errors import InputError, SeqstanError
from seqstan.store.claiming import SaveError
from seqstan.store.manifest import MANIFEST, Manifest
from seqstan.store.sweeps import SWEEP, read_sweep, run_name, write_sweep
from seqstan.verbs.keeping import claimed_out
from seqstan.verbs.load import load
from seqstan.verbs.options import RunOptions, tell
from seqstan.verbs.report import write_report
from seqstan.verbs.result import Result
from seqstan.verbs.reuse import reusable, why_not_reusable
from seqstan.verbs.revising import check_revision, same_release
from seqstan.verbs.running import first_manifest, inputs_of, run
from seqstan.verbs.study import Study
from seqstan.verbs.sweep_result import Combination, Sweep


@dataclass(frozen=True)
class Plan:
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


def run_sweep(sweep: Sweep, plans: list[Plan], options: RunOptions) -> Sweep:
    if options.scheduler is not None:
        from seqstan.simulation.cluster import ClusterPool

        ClusterPool(options.scheduler).close()  # a wrong address fails once, and at once
    if options.out is None:
        list(_run_all(plans, options, None))
        return sweep
    identity = [[c.values for c in sweep.combinations], [asdict(plan.manifest) for plan in plans]]
    with claimed_out(options, identity, SWEEP, "sweep") as folder:
        if (folder / SWEEP).exists():
            _check_same_sweep(folder, plans)
        sweep.folder = folder
        tell(options, f"Saving to {folder}")
        if not (folder / SWEEP).exists():
            _save(sweep, folder)
        for _ in _run_all(plans, options, folder):
            _save(sweep, folder)
        write_report(sweep, folder)
    return sweep


def _save(sweep: Sweep, folder: Path) -> None:
    listed = [(combination.values, combination.error) for combination in sweep.combinations]
    write_sweep(folder, sweep.title, sweep.held, listed, sweep.rows())


def _check_same_sweep(folder: Path, plans: list[Plan]) -> None:
    """It may gain values, and take what a run takes. It may not lose a result."""
    planned = {run_name(plan.combination.values): plan for plan in plans}
    for values, _ in read_sweep(folder)[2]:
        place = folder / run_name(values)
        if not (place / MANIFEST).is_file() or not (earlier := Manifest.read(place)).finished:
            continue
        if place.name not in planned:
            raise InputError(
                f"{folder} holds a different sweep, with {Combination(values).label}. Nothing was "
                "changed. A sweep can take more values. For anything else, use a new folder."
            )
        check_revision(place, earlier, planned[place.name].manifest, None)


def _run_all(plans: list[Plan], options: RunOptions, folder: Path | None) -> Iterator[None]:
    """Yields after each. At most two combinations' simulations are in memory at a time."""

    def serves_most(plan: Plan) -> tuple[int, int, bool]:
        spec = plan.study.spec
        own_bounds = bool(spec.failure and spec.failure.has_own_bounds)
        return spec.analyses.number, len(spec.predictive_analyses), own_bounds

    waiting = sorted(plans, key=serves_most, reverse=True)
    donor: tuple[Plan, Result] | None = None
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
            combination.error = f"{kind}{error}"
            tell(options, f"Failed: {combination.error}")
        else:
            combination.error = None
            combination.result = (
                load(out, model=plan.study.spec.model.object) if out else result.without_trials()
            )
            donor = donor or (plan, result)
            del result
        yield


def _serves(donor: Plan, plan: Plan) -> bool:
    old, new = donor.study.spec, plan.study.spec
    searching = donor.n is None and plan.n is None and old.search.anchors == new.search.anchors
    return searching and why_not_reusable(old, new) is None


def _run_one(plan: Plan, options: RunOptions, donor: tuple[Plan, Result] | None) -> Result:
    from seqstan.verbs.procedures import evaluate_design, find_design

    study = plan.study
    if plan.n is not None:
        return run(study, partial(evaluate_design, n=plan.n), options, verb=plan.verb, n=plan.n)
    if donor is None or not same_release(donor[1].manifest, plan.manifest):
        return run(study, find_design, options)
    known = reusable(donor[0].study.spec, study.spec, donor[1].simulations)
    return run(
        study, find_design, options, known, verb="recalibrate", after=donor[1].manifest.steps
    )
