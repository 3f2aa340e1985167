"""Follow a page of the manual as its reader would.

A `console` block is commands with their output, in which `...` stands for anything. A `pycon` block is a doctest. A
block whose first line is a comment with a file's name is that file.
"""

import doctest
import os
import re

from studies import command

CHECKS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def blocks(page):
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```$", page.read_text(encoding="utf-8"))


def follow(page, folder, programs):
    """`programs` is the folder that has the command leaveout."""
    names = {}
    env = {"PATH": f"{programs}:{os.environ['PATH']}"}
    for number, (kind, text) in enumerate(blocks(page)):
        if file := re.match(r"# (\S+\.(py|R|yaml|csv)|Snakefile)\n", text):
            (folder / file[1]).write_text(text, encoding="utf-8")
        elif kind == "console":
            for line, expected in re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", text):
                printed = command(folder, line, program=["bash", "-c"], env=env).stdout
                assert doctest.OutputChecker().check_output(expected, printed, CHECKS), printed
        elif kind == "pycon":
            test = doctest.DocTestParser().get_doctest(text, names, f"{page.name}, block {number}", str(page), 0)
            assert not doctest.DocTestRunner(optionflags=CHECKS).run(test, clear_globs=False).failed
            names = test.globs
