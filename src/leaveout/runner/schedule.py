"""The simulation jobs of one run of a study: what is left to do, cut into shards of a good size.

The cuts depend on timings, so only the process that hands out the jobs can choose them. It writes them down, and a
cluster's nodes read them.
"""

from __future__ import annotations

import json
import math
import shutil
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from leaveout.errors import EditedDuringRun
from leaveout.files import atomic, write_text
from leaveout.fingerprints import content_hash, fingerprint
from leaveout.parquet import DamagedFile, Reader
from leaveout.reporting.layout import Layout
from leaveout.simulation.finished import Finished
from leaveout.simulation.shard_names import shard_file_name
from leaveout.simulation.tasks import Part, Shard
from leaveout.study.plan import Counts, Plan
from leaveout.study.sharding import (
    KEPT_BYTES,
    MOST_RESULT_BYTES,
    Forecast,
    Machine,
    Work,
    cut_as_given,
    cut_evenly,
    cut_for_timing,
    samples_for,
    timed_parts,
)

_GENERATOR = "generator"
_FEW_REPLICATES = 20
"""A function with no more than these to do is not timed, except on a cluster."""


@dataclass(frozen=True)
class ShardFiles:
    """Where a study's shards go. Each function takes the key and the range of a shard."""

    samples: Callable[..., Path]
    estimates: Callable[..., Path]

    @classmethod
    def usual(cls, layout: Layout) -> ShardFiles:
        def in_folder(name: str) -> Callable[..., Path]:
            return lambda key, first, last: layout.shards / name / shard_file_name(key, first, last)

        return cls(in_folder("samples"), in_folder("estimates"))

    def of(self, shard: Shard) -> Path:
        path_of = self.estimates if shard.method else self.samples
        return path_of(key=shard.key, first=shard.first, last=shard.last)

    def existing(self, *, with_samples: bool = True) -> list[Path]:
        kinds = [self.samples, self.estimates] if with_samples else [self.estimates]
        patterns = [path_of(key="*", first="*", last="*") for path_of in kinds]
        return sorted(path for pattern in patterns for path in pattern.parent.glob(pattern.name))

    def finished(self, layout: Layout) -> Finished:
        """Return all the finished work: that in the shards, and that in replicates.parquet."""
        return Finished([*self.existing(), *if_intact(layout.replicates)])

    def keep(self, replicates: Path) -> None:
        """Copy a file of replicates to the shards, where it serves as one, unless they hold all that it does."""
        if not if_intact(replicates):
            return
        parts = Finished([replicates]).parts.get(replicates)
        shards = Finished(self.existing())
        if parts and all(map(shards.covers, parts)):
            return
        last = max((notes["last"] for notes in parts or []), default=0)
        with atomic(self.estimates(key=f"replicates-{content_hash(replicates)}", first=1, last=last)) as copy:
            shutil.copyfile(replicates, copy)


def if_intact(replicates: Path) -> list[Path]:
    """Return the file, unless it is missing, damaged or edited."""
    with suppress(FileNotFoundError, DamagedFile):
        reader = Reader(replicates)
        if "blocks" in reader.notes and not reader.is_edited:
            return [replicates]
    return []


class Awaited(NamedTuple):
    """The shard files that a rule waits for."""

    key: str
    paths: list[Path]
    is_final: bool
    """Whether these are all the files. If not, they are only those that are needed to size the remaining jobs."""


class Schedule:
    """A study's simulation jobs, with the files that each reads.

    A function is timed by its shards. If it has none, a few small jobs come first, and the rest wait to be sized.
    Unless the schedule `is_timed`, each function's work is only shared between the cores.

    A schedule that `is_dry` plans the same jobs, and changes no file.
    """

    def __init__(
        self, plan: Plan, files: ShardFiles, machine: Machine, *, is_timed: bool = False, is_dry: bool = False
    ) -> None:
        self._plan = plan
        self._is_dry = is_dry
        self._files = files
        self._machine = machine
        self._is_timed = is_timed and not plan.study.shard
        self.ignored: set[Path] = set()
        """Files of finished work to treat as deleted."""
        self._forecasts: dict[str, Forecast] = {}
        self._preparing: Awaited | None = None
        self._record: dict[str, dict[str, Any]] = {"jobs": {}, "awaited": {}, "samples": {}}
        """The jobs and the awaited files, by their keys; and who is still to read each file of samples."""

    # For any process

    def write(self) -> None:
        write_text(self._plan.layout.schedule, json.dumps(self._record))

    def read(self) -> None:
        with suppress(FileNotFoundError):
            self._record = json.loads(self._plan.layout.schedule.read_bytes())

    @property
    def keys(self) -> list[str]:
        """The keys of the jobs. Each job comes after those whose shards it reads."""
        return list(self._record["jobs"])

    def has_job(self, key: str) -> bool:
        return key in self._record["jobs"]

    def shard(self, key: str) -> Shard:
        tasks = self._plan.latest().tasks_by_key
        try:
            job = self._record["jobs"][key]
            parts = [Part(tasks[task], first, last) for task, first, last in job["parts"]]
        except KeyError:  # a cluster's node reads the study anew
            raise EditedDuringRun.of(self._plan.study.file or self._plan.study.name) from None
        return Shard(parts, job["round"], job["minutes"])

    def needs(self, key: str) -> list[Path]:
        return list(map(Path, self._record["jobs"][key]["needs"]))

    def awaited(self, key: str) -> list[Path] | None:
        paths = self._record["awaited"].get(key)
        return None if paths is None else list(map(Path, paths))

    def finished_files(self, plan: Plan, counts: Counts) -> list[Path] | None:
        """Return the files of the setups and the estimates, or None if some are neither finished nor planned."""
        planned = self.awaited(_key_of(plan, counts))
        if planned is not None:
            return planned
        finished = self._finished(with_samples=bool(plan.study.setups))
        parts = plan.parts(counts)
        return None if finished.gaps(parts) else finished.paths(parts)

    def is_large(self, samples: Path) -> bool:
        """Whether all the study's samples would be too much to keep, if they were like these."""
        most_bytes = self._record["samples"].get(str(samples), {}).get("most_bytes", math.inf)
        try:
            return bool(samples.stat().st_size > most_bytes)
        except FileNotFoundError:
            return False

    def delete_read_samples(self, key: str | None = None) -> None:
        """Delete the large files of samples that no job still has to read: those of the job `key`, or of all jobs."""
        paths = self.needs(key) if key else map(Path, self._record["samples"])
        for path in filter(self.is_large, paths):
            readers = self._record["samples"][str(path)]["readers"]
            if all(Path(reader).exists() for reader in readers):
                path.unlink(missing_ok=True)

    # For the process that hands out the jobs

    def plan_jobs(self, plan: Plan, counts: Counts) -> Awaited:
        """Add the jobs that are left to reach the counts.

        Some can be sized only after others have run. The answer is then not final: ask again once its files are there.
        """
        key = _key_of(plan, counts)
        planned = self.awaited(key)
        if planned is not None:
            return Awaited(key, planned, is_final=True)
        if self._preparing and not all(path.exists() for path in self._preparing.paths):
            return self._preparing
        finished = self._finished_with_replicates()
        setups = plan.setup_work()
        estimates = plan.estimate_work(counts)
        everything = setups | {_GENERATOR: samples_for(_all_parts(estimates))} | estimates
        setups_left = _left(setups, finished)
        left = _left(estimates, finished)
        left = _left({_GENERATOR: samples_for(_all_parts(left))}, finished) | left
        self._read_timings({function: everything[function] for function in setups_left | left}, finished)

        if untimed := self._untimed(setups_left):
            return self._prepare(self._add_first_jobs(untimed, finished))
        setup_jobs = self._add_jobs(plan, setups_left, finished)
        if untimed := self._untimed(left):
            return self._prepare(setup_jobs + self._add_first_jobs(untimed, finished))
        self._note_readers(self._add_jobs(plan, left, finished), everything[_GENERATOR], finished)
        return self._await(key, finished.paths(_all_parts(setups | estimates)), is_final=True)

    def _finished(self, *, with_samples: bool = True) -> Finished:
        return Finished(path for path in self._files.existing(with_samples=with_samples) if path not in self.ignored)

    def _finished_with_replicates(self) -> Finished:
        """Return all the finished work. replicates.parquet is going to be replaced, so a real run keeps it first."""
        replicates = self._plan.layout.replicates
        if replicates in self.ignored:
            return self._finished()
        if self._is_dry:
            return self._files.finished(self._plan.layout)
        self._files.keep(replicates)
        self.ignored.add(replicates)
        return self._finished()

    def _as_inputs(self, paths: list[Path]) -> list[Path]:
        """Leave out replicates.parquet, which a dry run reads in place. It is the output of a later job."""
        return [path for path in paths if path != self._plan.layout.replicates]

    def _await(self, key: str, paths: list[Path], *, is_final: bool) -> Awaited:
        paths = self._as_inputs(paths)
        self._record["awaited"][key] = list(map(str, paths))
        return Awaited(key, paths, is_final)

    def _prepare(self, shards: list[Shard]) -> Awaited:
        key = fingerprint([shard.key for shard in shards])
        self._preparing = self._await(key, list(map(self._files.of, shards)), is_final=False)
        return self._preparing

    # Timing

    def _read_timings(self, work: Work, finished: Finished) -> None:
        """Make a forecast for each function that has none, if it has a finished shard."""
        for function, parts in work.items():
            if self._is_timed and function not in self._forecasts:
                forecast = Forecast.from_shards(parts, finished)
                if forecast.timings:
                    self._forecasts[function] = forecast

    def _untimed(self, work: Work) -> Work:
        """Return the work of the functions that have no forecast, and enough replicates to be worth timing."""
        few = 1 if self._machine.is_cluster else _FEW_REPLICATES
        return {
            function: parts
            for function, parts in work.items()
            if self._is_timed and function not in self._forecasts and _count(parts) > few
        }

    def _add_first_jobs(self, untimed: Work, finished: Finished) -> list[Shard]:
        """Add the small jobs that time some functions, after those of the samples that they need."""
        n_jobs, n_scenarios = self._machine.first_jobs(len(untimed))
        work = {function: timed_parts(parts, n_scenarios, self._machine) for function, parts in untimed.items()}
        of_generator = work.pop(_GENERATOR, [])
        of_methods = [part for part in _all_parts(work) if part.method]
        samples = samples_for(of_generator + of_methods)
        work = _left({_GENERATOR: samples}, finished) | work
        return [self._add(Shard(cut), finished) for parts in work.values() for cut in cut_for_timing(parts, n_jobs)]

    # Cutting

    def _add_jobs(self, plan: Plan, work: Work, finished: Finished) -> list[Shard]:
        """Cut the work into shards, and add their jobs. A function's shards are added after those that it reads."""
        forecasts = {function: self._forecasts.get(function, Forecast()) for function in work}
        job_seconds = self._machine.job_seconds(
            sum(forecast.seconds(work[function]) for function, forecast in forecasts.items())
        )
        has_large_samples = _GENERATOR in work and forecasts[_GENERATOR].n_bytes(work[_GENERATOR]) > KEPT_BYTES
        batch_block = max((parts[0].code.block for parts in work.values() if parts[0].method), default=1)
        shards = []
        for function, parts in work.items():
            if plan.study.shard:
                cuts = cut_as_given(parts, plan.study.shard)
            else:
                share = self._share(function, parts, job_seconds)
                # Large samples can go only when all their readers are done, so each job reads one file of them.
                lots = _by_samples(parts, finished) if has_large_samples and parts[0].method else [parts]
                least_block = batch_block if function == _GENERATOR else 1
                cuts = [cut for lot in lots for cut in cut_evenly(lot, share, least_block)]
            shards += [self._add(Shard(cut, len(plan.rounds)), finished, forecasts[function]) for cut in cuts]
        return shards

    def _share(self, function: str, parts: list[Part], job_seconds: float) -> Callable[[Part], float]:
        """Return a function that gives the fraction of one job that a part takes up, by time or by size."""
        forecast = self._forecasts.get(function)
        if forecast is None:
            a_replicate = self._machine.cores / _count(parts)
            return lambda part: a_replicate * part.count
        # A slow start, as of R or of a compiler, is paid less often, as long as the cores are filled.
        seconds = max(job_seconds, min(20 * forecast.start_seconds, forecast.seconds(parts) / self._machine.cores))
        runtime = self._given_runtime(parts[0])
        if runtime and self._machine.is_cluster:
            seconds = min(seconds, 60 * runtime / 4)
        most_bytes = MOST_RESULT_BYTES if parts[0].method else self._machine.sample_bytes
        return lambda part: max(forecast.seconds([part]) / seconds, forecast.n_bytes([part]) / most_bytes)

    def _given_runtime(self, part: Part) -> int | None:
        method = self._plan.method_of(part)
        of_method = method.resources.runtime if method and method.resources else None
        return of_method or self._plan.study.spec.resources.runtime

    def _add(self, shard: Shard, finished: Finished, forecast: Forecast | None = None) -> Shard:
        needs = finished.paths(needed for part in shard.parts for needed in part.needs)
        self._record["jobs"][shard.key] = {
            "parts": [(part.task.key, part.first, part.last) for part in shard.parts],
            "round": shard.round,
            "needs": list(map(str, self._as_inputs(needs))),
            "minutes": (forecast or Forecast()).minutes(shard.parts),
        }
        finished.expect(shard, self._files.of(shard))
        return shard

    def _note_readers(self, shards: list[Shard], all_samples: list[Part], finished: Finished) -> None:
        """Record which jobs are still to read each file of samples. Those of the first jobs may have no reader left."""
        stored_ranges = chain.from_iterable(map(finished.stored_ranges, all_samples))
        readers: dict[Path, list[str]] = {stored.path: [] for stored in stored_ranges}
        for shard in shards:
            for path in finished.paths(part.samples for part in shard.parts if part.method):
                readers[path].append(str(self._files.of(shard)))
        bytes_a_replicate = KEPT_BYTES / max(1, _count(all_samples))
        for path, files in readers.items():
            replicates = sum(notes["last"] - notes["first"] + 1 for notes in finished.parts[path])
            self._record["samples"][str(path)] = {"readers": files, "most_bytes": bytes_a_replicate * replicates}


def _by_samples(parts: list[Part], finished: Finished) -> list[list[Part]]:
    """Split and group a method's parts by the file that holds their samples."""
    by_path = defaultdict(list)
    for part in parts:
        for stored in finished.stored_ranges(part.samples):
            by_path[stored.path].append(Part(part.task, stored.first, stored.last))
    return list(by_path.values())


def _left(work: Work, finished: Finished) -> Work:
    gaps = {function: finished.gaps(parts) for function, parts in work.items()}
    return {function: parts for function, parts in gaps.items() if parts}


def _all_parts(work: Work) -> list[Part]:
    return list(chain(*work.values()))


def _count(parts: list[Part]) -> int:
    return sum(part.count for part in parts)


def _key_of(plan: Plan, counts: Counts) -> str:
    return fingerprint(plan.fingerprint, plan.rounds, counts.tolist())
