"""Making a run, in memory or in a folder, where it starts, resumes, extends or revises one."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from seqstan.options import NamedAfter, RunOptions, tell
from seqstan.planning.reuse import reusable
from seqstan.results.keys import record_of
from seqstan.results.provenance import DRAFT, TRIALS, Manifest, changed_keys, same_release
from seqstan.results.records import DesignRecord
from seqstan.results.result import Result
from seqstan.simulation.study import Study
from seqstan.software import checksum
from seqstan.store.folder import REPORT, RunFolder, write_report
from seqstan.store.inputs import Inputs, first_manifest, inputs_of, spec_in
from seqstan.store.locks import FolderInUseError, claimed
from seqstan.store.manifest import MANIFEST
from seqstan.store.revisions import check_revision, is_answer
from seqstan.store.stored import read_run

if TYPE_CHECKING:
    from seqstan.parallel.runner import Cache
    from seqstan.planning.planner import Planner
    from seqstan.results.provenance import Step
    from seqstan.results.trials import InMemory
    from seqstan.simulation.base import Simulation
    from seqstan.store.cache import TaskCache

Compute = Callable[[Manifest, Sequence["Simulation"], "TaskCache", int | None], Result]
Work = Callable[["Planner"], DesignRecord]


def run(
    study: Study,
    work: Work,
    options: RunOptions,
    known: Sequence["Simulation"] = (),
    *,
    verb: str = "design",
    n: int | None = None,
    confirm: bool = True,
    after: Sequence["Step"] = (),
) -> Result:
    """Do `work`, which `verb`, `n` and `confirm` describe. The steps `after` made the `known`."""
    inputs = inputs_of(study)
    first = first_manifest(inputs, verb, n, confirm)
    manifest = replace(first, steps=[*after, first.step], keep_all_draws=options.keep_all_draws)
    compute = partial(_computed, study, work, options)
    if options.out is None:
        return compute(manifest, known, None, None)
    return _run_in_folder(study, inputs, manifest, known, options, compute)


def _computed(
    study: Study,
    work: Work,
    options: RunOptions,
    manifest: Manifest,
    known: Sequence["Simulation"],
    cache: "Cache | None",
    drafted_n: int | None,
) -> Result:
    from threadpoolctl import threadpool_limits

    from seqstan.parallel.runner import Runner
    from seqstan.planning.planner import Planner
    from seqstan.results.trials import InMemory
    from seqstan.simulation.progress import Progress

    # A built-in model's draft is over before workers would have started.
    is_quick = study.spec.simulation.draft and study.spec.model.name
    with (
        Runner(options.jobs or (1 if is_quick else None), cache, options.scheduler) as runner,
        Progress(options.progress) as progress,
        threadpool_limits(1),
    ):
        planner = Planner(study, runner, progress, known, options.keep_all_draws, drafted_n)
        summary = work(planner)
    source = InMemory(planner.simulations, summary, planner.spec, options.keep_all_draws, known)
    manifest = replace(
        manifest,
        inherited=sum(simulation in source.simulations() for simulation in known),
        versions=manifest.versions | {"engine": summary["engine_version"]},
    )
    return Result(summary, study.spec, study.program.code, source, manifest)


def _run_in_folder(
    study: Study,
    inputs: Inputs,
    manifest: Manifest,
    known: Sequence["Simulation"],
    options: RunOptions,
    compute: Compute,
) -> Result:
    with claimed_out(options, _naming(manifest), MANIFEST, "run") as path:
        spec, folder, earlier = study.spec, RunFolder(path), None
        for doubt in check_revision(folder, manifest, study):
            tell(options, doubt)
        if folder.manifest and folder.manifest.finished:
            earlier = read_run(path, model=spec.model.object)
        # Drawing a report takes seconds.
        report = options.report and manifest.step.confirm and not manifest.is_draft
        if earlier and is_answer(earlier.manifest, manifest):
            made = earlier.versions["seqstan"]
            tell(options, f"{path} already holds this result, from seqstan {made}.")
            if report and not (path / REPORT).exists():
                write_report(earlier, path)
            return earlier
        if earlier and not known:
            manifest, known = _inheritance(earlier, manifest, study)
        tell(options, f"{'Continuing in' if folder.holds_work else 'Saving to'} {path}")
        folder.begin(manifest, inputs)
        try:
            is_drafted = earlier and changed_keys(earlier.manifest, manifest) == [DRAFT]
            drafted_n = earlier["n"] if earlier and is_drafted else None
            result = compute(manifest, known, folder.cache, drafted_n)
            result = _stored(result, folder, inputs)
        except KeyboardInterrupt:
            tell(options, f"Interrupted. The same command resumes from what is saved in {path}.")
            raise
        except Exception:
            if not folder.holds_work:
                folder.clear()
            raise
        if report:
            write_report(result, path)
        return result


def _naming(manifest: Manifest) -> dict[str, Any]:
    """What names a run's folder if the user does not. A draft shares that of its full run."""
    named = asdict(manifest)
    named["identity"].pop(DRAFT, None)
    named["identity"]["simulation.engine"] = manifest.step.spec["simulation"].get("engine")
    for step in named["steps"]:
        step["spec"]["simulation"].pop("draft", None)
    return named


@contextmanager
def claimed_out(options: RunOptions, identity: Any, marker: str, kind: str) -> Iterator[Path]:
    out = options.out
    assert out is not None
    with ExitStack() as stack:
        if isinstance(out, NamedAfter):
            digest = checksum(json.dumps(identity, sort_keys=True).encode())[:8]
            for number in count(1):
                path = Path(f"{out.prefix}-{digest}{f'-{number}' * (number > 1)}")
                try:
                    stack.enter_context(claimed(path, marker, kind))
                    break
                except FolderInUseError:
                    continue
        else:
            stack.enter_context(claimed(path := Path(out).expanduser(), marker, kind))
        yield path


def _inheritance(
    earlier: Result, manifest: Manifest, study: Study
) -> tuple[Manifest, list["Simulation"]]:
    """The folder's simulations that the new run starts from, and the steps that made them."""
    old = earlier.manifest
    changed = changed_keys(old, manifest)
    if changed == [DRAFT]:  # only its n is worth starting from
        return replace(manifest, steps=[*old.steps, manifest.step]), []
    if old.is_draft or TRIALS in changed or not same_release(old, manifest):
        return manifest, []
    if not changed and old.step.confirm:  # made again, only to keep more of its draws
        return replace(manifest, steps=old.steps), earlier.simulations[: old.inherited]
    known = reusable(study.spec, study, earlier.simulations)
    return replace(manifest, steps=[*old.steps, manifest.step]), known


def _stored(result: Result, folder: RunFolder, inputs: Inputs) -> Result:
    summary, simulations = record_of(result), result.simulations
    source = cast("InMemory", result._source)
    trials = source.pieces() if source.steered else None
    manifest = folder.commit(result.manifest, inputs, summary, simulations, trials, result.draws)
    spec = spec_in(folder.path, inputs.spec, result.spec.model.object)
    return Result(summary, spec, result.stan_code, source, manifest, folder.path)
