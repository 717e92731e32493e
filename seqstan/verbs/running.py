"""What `design`, `evaluate` and `recalibrate` share: the set-up before, and the result after."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from seqstan.verbs.options import RunOptions
from seqstan.verbs.study import Study

if TYPE_CHECKING:
    from seqstan.simulation.outcome import Simulation
    from seqstan.simulation.runner import Cache
    from seqstan.store.inputs import Inputs
    from seqstan.store.manifest import Manifest, Step
    from seqstan.verbs.bench import Bench
    from seqstan.verbs.result import Result

Work = Callable[["Bench"], dict[str, Any]]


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
) -> "Result":
    """`verb`, `n` and `confirm` say what `work` does. The steps `after` made the `known`."""
    from seqstan.verbs.keeping import run_in_folder

    inputs = inputs_of(study)
    first = first_manifest(inputs, verb, n, confirm)
    manifest = replace(first, steps=[*after, first.step], keep_all_draws=options.keep_all_draws)
    compute = partial(_computed, study, work, options)
    if options.out is None:
        return compute(manifest, known, None)
    return run_in_folder(study.spec, inputs, manifest, known, options, compute)


def first_manifest(inputs: "Inputs", verb: str, n: int | None, confirm: bool = True) -> "Manifest":
    from seqstan.software import versions
    from seqstan.store.manifest import Manifest, Step

    return Manifest([Step(verb, inputs.spec, n, confirm)], inputs.identity, versions())


def inputs_of(study: Study) -> "Inputs":
    from seqstan.store.inputs import gather

    return gather(study.spec, study.model, study.program, study.engine, study.model_code)


def _computed(
    study: Study,
    work: Work,
    options: RunOptions,
    manifest: "Manifest",
    known: Sequence["Simulation"],
    cache: "Cache | None",
) -> "Result":
    from threadpoolctl import threadpool_limits

    from seqstan.simulation.runner import Runner
    from seqstan.verbs.bench import Bench
    from seqstan.verbs.progress import Progress
    from seqstan.verbs.result import Result

    with (
        Runner(options.jobs, cache, options.scheduler) as runner,
        Progress(options.progress) as progress,
        threadpool_limits(1),
    ):
        bench = Bench(study, runner, progress, known, options.keep_all_draws)
        summary = work(bench)
    manifest = replace(
        manifest,
        inherited=len(known),
        versions=manifest.versions | {"engine": summary["engine_version"]},
    )
    return Result(summary, study.spec, study.program.code, bench.simulations, manifest)
