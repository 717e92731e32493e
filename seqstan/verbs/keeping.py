"""Running into a folder: starting, resuming, extending or revising the run that is there."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqstan.spec import Spec
from seqstan.store.claiming import FolderInUseError, claimed
from seqstan.store.files import checksum
from seqstan.store.folder import REPORT, RunFolder
from seqstan.store.inputs import Inputs, spec_in
from seqstan.store.manifest import MANIFEST, Manifest
from seqstan.verbs.load import load
from seqstan.verbs.options import NamedAfter, RunOptions, tell
from seqstan.verbs.report import write_report
from seqstan.verbs.result import Result
from seqstan.verbs.reuse import reusable
from seqstan.verbs.revising import TRIALS, changed_keys, check_revision, is_answer, same_release

if TYPE_CHECKING:
    from seqstan.simulation.outcome import Simulation
    from seqstan.store.cache import TaskCache

Compute = Callable[[Manifest, Sequence["Simulation"], "TaskCache"], Result]


def run_in_folder(
    spec: Spec,
    inputs: Inputs,
    manifest: Manifest,
    known: Sequence["Simulation"],
    options: RunOptions,
    compute: Compute,
) -> Result:
    with claimed_out(options, asdict(manifest), MANIFEST, "run") as path:
        folder, earlier = RunFolder(path), None
        check_revision(folder, manifest)
        if folder.manifest and folder.manifest.finished:
            earlier = load(path, model=spec.model.object)
        report = options.report and manifest.step.confirm  # drawing one takes seconds
        if earlier and is_answer(earlier.manifest, manifest):
            made = earlier.versions["seqstan"]
            tell(options, f"{path} already holds this result, from seqstan {made}.")
            if report and not (path / REPORT).exists():
                write_report(earlier, path)
            return earlier
        if earlier and not known:
            manifest, known = _inheritance(earlier, manifest, spec)
        tell(options, f"{'Continuing in' if folder.holds_work else 'Saving to'} {path}")
        folder.begin(manifest, inputs)
        try:
            result = compute(manifest, known, folder.cache)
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
    earlier: Result, manifest: Manifest, spec: Spec
) -> tuple[Manifest, list["Simulation"]]:
    """The folder's simulations that the new run starts from, and the steps that made them."""
    old = earlier.manifest
    changed = changed_keys(old, manifest)
    if TRIALS in changed or not same_release(old, manifest):
        return manifest, []
    if not changed and old.step.confirm:  # made again, only to keep more of its draws
        return replace(manifest, steps=old.steps), earlier.simulations[: old.inherited]
    known = reusable(spec, spec, earlier.simulations)
    return replace(manifest, steps=[*old.steps, manifest.step]), known


def _stored(result: Result, folder: RunFolder, inputs: Inputs) -> Result:
    from seqstan.verbs.trial_table import trial_pieces

    summary, simulations = result.to_dict(), result.simulations
    pieces = trial_pieces(simulations, summary)
    manifest = folder.commit(result.manifest, inputs, summary, simulations, pieces, result.draws)
    spec = spec_in(folder.path, inputs.spec, result.spec.model.object)
    return Result(summary, spec, result.stan_code, simulations, manifest, folder.path)
