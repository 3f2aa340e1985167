"""`lo.Study`: a simulation study from a notebook or a script. Its methods do their work in a child process."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any, Self

from leaveout.errors import InputError
from leaveout.study.load_results import StudyResults, keeping_warning_filters, load_results

with keeping_warning_filters():  # packages add their own as they load
    from leaveout.resampling.checks import whole_number
    from leaveout.runner import child
    from leaveout.runner.folders import require_writable
    from leaveout.runner.studies import find_study, is_study_name, read_count
    from leaveout.simulation.functions.pickling import import_path
    from leaveout.study.from_python import Keywords, label_of
    from leaveout.study.pickled import Packing
    from leaveout.terminal import Progress


@dataclass(frozen=True)
class Replay:
    """One replicate, as `Study.replay` computed it.

    Attributes
    ----------
    data
        The sample, as the methods got it.
    result
        The method's columns, such as ``{"estimate": 1.2, "se": 0.3}``. A method with several statistics has such a
        mapping under the name of each. If no method was named, there is a result under the name of every method.
    """

    data: Any
    result: dict[str, Any]


class Study:
    """A simulation study, written in Python.

    It runs through the same workflow as a study file, and gives the same folder of results and the same numbers.
    Only what has changed runs again, also after Python has been restarted.

    Parameters
    ----------
    name
        The study's name, and that of its folder of results.
    **keys
        The keys of a study file: `replicates` and `methods`, and as needed `grid`, `cases`, `constants`, `inputs`,
        `generate`, `truth`, `statistics`, `summaries`, `tables`, `figures`, `seed` and the others.

        Any callable can stand where a study file has "file.py:function": a function, a lambda, a closure, a
        `functools.partial` or an object. A tuple, a range or an array can stand for a list, and a `Path` for the name
        of a file. Paths start from the working folder at the time the study is made. A constant, an option or a
        level may be any value that can be pickled, and functions get it as it is.

        The study keeps its own copy of the lists and dicts among its keys. Functions and other objects, with the
        variables and helpers that they use, are read anew by each `check`, `run` and `replay`.

    Raises
    ------
    ValueError
        If a key is unknown or of the wrong type. The message names the key.

    Examples
    --------
    >>> import leaveout as lo
    >>> def draw(rng, n):
    ...     return rng.exponential(1, n)
    >>> def student(data):
    ...     return {"estimate": data.mean(), "se": data.std(ddof=1) / len(data) ** 0.5, "df": len(data) - 1}
    >>> study = lo.Study(
    ...     "skew",
    ...     replicates=1000,
    ...     grid={"n": [10, 40]},
    ...     generate=draw,
    ...     truth=1,
    ...     methods={"student": student},
    ...     summaries=["coverage", "width"],
    ... )
    >>> study
    <Study 'skew' of student>
    >>> study.run().table(rows="n")  # doctest: +SKIP
    """

    _keywords: Keywords | None
    _location: Path
    """The study's file; or, with keywords, the folder from which its paths start."""

    @keeping_warning_filters()
    def __init__(self, name: str, **keys: Any) -> None:
        if not (isinstance(name, str) and is_study_name(name) and name.isprintable() and len(name.encode()) <= 200):
            raise InputError(f"a study cannot be called {name!r:.60}. Give a name for its folder, such as 'skew'.")
        if name.endswith((".yaml", ".yml")):
            raise InputError(f"to read a study file, write lo.Study.from_file({name!r}).")
        self._name = name
        self._location = Path.cwd()
        self._keywords = Keywords(keys)
        self._keywords.check()

    @classmethod
    @keeping_warning_filters()
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """The study of a study file. Each `check`, `run` and `replay` reads the file anew.

        Parameters
        ----------
        path
            A YAML file, a folder with a study.yaml, or the name of a bundled study.

        Returns
        -------
        Study

        Examples
        --------
        >>> from pathlib import Path
        >>> import leaveout as lo
        >>> lo.Study.from_file(Path(lo.SNAKEFILE).parent / "config/examples/welch.yaml")
        <Study 'welch' from welch.yaml>
        """
        study = cls.__new__(cls)
        study._location = find_study(fspath(path)).absolute()
        study._name = study._location.stem
        study._keywords = None
        return study

    def __repr__(self) -> str:
        if self._keywords is None:
            return f"<Study {self._name!r} from {self._location.name}>"
        return f"<Study {self._name!r} of {', '.join(self._keywords.keys['methods'])}>"

    @keeping_warning_filters()
    def check(self, *, replicates: int | None = None) -> None:
        """Try every method on a few replicates, and print a forecast of the time and the MCSEs. It stores nothing.

        It also runs one replicate twice, to catch randomness that does not come from `rng`.

        Parameters
        ----------
        replicates
            Forecast for this count, whatever the study says.

        Raises
        ------
        ValueError
            If the study cannot run. The message names the key and the cure.
        Exception
            If a function fails on all of its first replicates. The message has that function's traceback.
        """
        self._ask(child.check, read_count(replicates))

    @keeping_warning_filters()
    def run(
        self,
        *,
        cores: int | None = None,
        replicates: int | None = None,
        profile: str | PathLike[str] | None = None,
        folder: str | PathLike[str] = "results",
        again: str | Sequence[str] = (),
        verify: bool = True,
    ) -> StudyResults:
        """Run the study, or what has changed in it.

        It shows its progress, and then prints any failures and warnings. An interrupt stops every job, and the next
        run goes on from the finished shards.

        Parameters
        ----------
        cores
            How many jobs run at once on this machine. The default is all its cores.
        replicates
            Take this count, whatever the study says.
        profile
            A Snakemake profile, to run on a cluster: "slurm", or a folder of your own.
        folder
            The results go into a folder under this one, which has the study's name.
        again
            Simulate these afresh, whatever is stored: methods, setups, "generate" or "truth".
        verify
            Compute a few stored replicates of each function again first, and stop if they differ.

        Returns
        -------
        StudyResults
            As from ``load_results(..., numeric=True)``. It unpacks into `summary` and `replicates`, and makes tables
            and figures.

        Raises
        ------
        ValueError
            If the study cannot run, or a function no longer gives what is stored. The message names the cure.
        Exception
            If a function has a bug, or a job dies. The message has the function's traceback.
        """
        settings = {
            "cores": None if cores is None else whole_number("cores", cores, 1),
            "replicates": read_count(replicates),
            "profile": None if profile is None else fspath(profile),
            "again": [again] if isinstance(again, str) else list(again),
            "verify": bool(verify),
        }
        results = Path(folder).expanduser()
        if set("{}<>") & set(str(results)):
            raise InputError(
                f"folder: Snakemake cannot write to a path with braces or angle brackets, as {results} has."
            )
        progress = Progress(self._name)
        # Under the working folder, where a cluster's nodes can read it too.
        with self._as_file(Path(".snakemake")) as (file, scratch, _), progress.shown():

            def listen(news: str | tuple[int, int]) -> None:
                if isinstance(news, str):
                    print(news, file=sys.stderr)
                else:
                    progress.count_jobs(*news)

            is_on_cluster = profile is not None
            remarks = child.ask(scratch, child.run, file, results, settings, listen=listen, is_on_cluster=is_on_cluster)
        if not progress.has_begun:
            print(f"Nothing to do: the results in {results / self._name} are up to date.")
        if remarks:
            print("\n".join(remarks).rstrip())
        return load_results(results / self._name, numeric=True)

    @keeping_warning_filters()
    def render(
        self, *, folder: str | PathLike[str] = "results", partial: bool = False, replicates: int | None = None
    ) -> StudyResults:
        """Make the summaries, tables, figures and report from the stored replicates. It never simulates.

        Use it where `run` would simulate again, as after an upgrade of a package. If the study's design or code has
        changed since the numbers were simulated, it says so, and so does the report.

        Parameters
        ----------
        folder
            As for `run`.
        partial
            Make interim results from the replicates that are finished, even while another process runs the study.
            They go to the folder `partial` among the study's results.
        replicates
            With `partial`: the count that the run was given, if any.

        Returns
        -------
        StudyResults

        Examples
        --------
        >>> study.render().table(rows="n")  # doctest: +SKIP
        """
        if replicates is not None and not partial:
            raise InputError("replicates goes with partial=True. Without that, `render` takes all that is stored.")
        results = Path(folder).expanduser()
        if not partial:
            self._ask(child.render, results)
            return load_results(results / self._name, numeric=True)
        # These are read from a copy, since the run may end at any moment, and remove the interim results.
        with self._as_file() as (file, scratch, _):
            child.ask(scratch, child.render_interim, file, results, scratch / "interim", read_count(replicates))
            return load_results(scratch / "interim" / self._name, numeric=True)

    @keeping_warning_filters()
    def verify(self, *, replicates: int = 20, folder: str | PathLike[str] = "results") -> bool:
        """Compute some replicates and every summary again, and compare them with what is stored. It changes nothing.

        It prints what differs, with any packages whose versions differ.

        Parameters
        ----------
        replicates
            How many to compute for each scenario and method. They are spread over the range.
        folder
            As for `run`.

        Returns
        -------
        bool
            Whether all agree.

        Examples
        --------
        >>> assert study.verify()  # doctest: +SKIP
        """
        return bool(self._ask(child.verify, Path(folder).expanduser(), whole_number("replicates", replicates, 1)))

    @keeping_warning_filters()
    def archive(self, output: str | PathLike[str] | None = None, *, folder: str | PathLike[str] = "results") -> Path:
        """Write a zip file for a referee: the study, its code and inputs, its results, and how to run it again.

        Callables go into it as pickles, with their source. It holds no other file, and no path of this machine.

        Parameters
        ----------
        output
            Where to write it. The default is the study's name with ".zip", in the working folder.
        folder
            As for `run`.

        Returns
        -------
        pathlib.Path
            The archive's path.

        Raises
        ------
        ValueError
            If the results are stale, or the study would not run elsewhere. The message names the cure.

        Examples
        --------
        >>> study.archive()  # doctest: +SKIP
        PosixPath('skew.zip')
        """
        target = None if output is None else Path(output)
        return Path(self._ask(child.archive, Path(folder).expanduser(), target, portable=True))

    @keeping_warning_filters()
    def replay(
        self,
        *,
        method: str | None = None,
        replicate: int = 1,
        where: Mapping[str, Any] | None = None,
        folder: str | PathLike[str] = "results",
    ) -> Replay:
        """Compute one replicate again, with the same data and random numbers. The study need not have run.

        Parameters
        ----------
        method
            The method's name. The default is every method.
        replicate
            Its number, from 1.
        where
            The label of each factor that has several, and of each option that the method varies: ``{"n": 10}``.
        folder
            As for `run`. The sample is read from there if a run has stored it, and is otherwise drawn again.

        Returns
        -------
        Replay
            It has the sample as `data`, and the method's columns as `result`.

        Raises
        ------
        Exception
            What the function raises on this replicate. A callable raises in this process, so ``%debug`` or
            ``pdb.pm()`` opens its frame. If the sample was made, the exception has it as `data`.

        Examples
        --------
        >>> study.replay(method="student", replicate=17, where={"n": 10}).result  # doctest: +SKIP
        {'estimate': 0.93, 'se': 0.31, 'df': 9.0}
        """
        from leaveout.runner import replay_in_child

        if not isinstance(where, Mapping | None):
            raise InputError(f"where must be a mapping, such as {{'n': 10}}, not {where!r:.60}.")
        labels = {name: label_of(level) for name, level in (where or {}).items()}
        if method is not None:
            labels["method"] = label_of(method)
        number = whole_number("replicate", replicate, 1)
        with self._as_file() as (file, scratch, packing):
            arguments = (file, Path(folder).expanduser(), labels, number, import_path())
            replayed = child.ask(scratch, replay_in_child.replay, *arguments)
        definitions = packing.definitions if packing else {}
        data = replay_in_child.unpickled(replayed.data, definitions) if replayed.data else None
        if replayed.traceback:
            try:
                replay_in_child.raise_again(replayed, packing.originals if packing else {}, definitions)
            except Exception as error:
                vars(error).setdefault("data", data)
                raise
        if "method" in labels:
            (result,) = replayed.results.values()
            return Replay(data, result)
        return Replay(data, replayed.results)

    def _ask(self, action: Callable[..., Any], *arguments: Any, portable: bool = False) -> Any:
        """Call one of the actions in `child` on the study's file."""
        with self._as_file(portable=portable) as (file, scratch, _):
            return child.ask(scratch, action, file, *arguments)

    @contextmanager
    def _as_file(
        self, parent: Path | None = None, *, portable: bool = False
    ) -> Iterator[tuple[Path, Path, Packing | None]]:
        """Yield a study file that the workflow can read, a scratch folder under `parent`, and the Packing, if any.

        The folder lasts as long as the block.
        """
        if parent:
            require_writable(parent)
        with tempfile.TemporaryDirectory(prefix="leaveout-", dir=parent, ignore_cleanup_errors=True) as name:
            scratch = Path(name).absolute()
            if self._keywords is None:
                file = self._location
                if file.is_relative_to(Path.cwd()):
                    file = file.relative_to(Path.cwd())
                yield file, scratch, None
                return
            packing = Packing(self._name, self._keywords, self._location, scratch, portable=portable)
            yield packing.file, scratch, packing
