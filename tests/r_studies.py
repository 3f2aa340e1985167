"""Write small studies with functions in R, and ask R itself what it makes of things."""

import textwrap
from pathlib import Path

from studies import command, run_study, write_study

import leaveout as lo


def write_r_study(folder, text, r_code, python_code=""):
    """The code goes to f.R and f.py."""
    path = write_study(folder, text, python_code)
    (folder / "f.R").write_text(textwrap.dedent(r_code).lstrip("\n"), encoding="utf-8")
    return path


def r_results(folder, text, r_code, python_code=""):
    return lo.load_results(run_study(write_r_study(folder, text, r_code, python_code)).layout.folder)


def rscript(folder, code):
    """What plain R prints."""
    (folder / "script.R").write_text(textwrap.dedent(code), encoding="utf-8")
    return command(folder, "script.R", program=["Rscript"], env={"LC_ALL": "C.UTF-8"}).stdout


def is_running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def processes_in(folder):
    """Those that are at work in a folder."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if (process / "cwd").readlink() == folder:
                found.append(int(process.name))
        except OSError:
            continue
    return found
