"""The README of an archive: what it holds, and the commands to install, verify and run it again."""

import shlex

from jinja2 import Environment, PackageLoader, StrictUndefined

from leaveout.reporting.tables.formats import escape_markdown


def readme(**values: object) -> str:
    environment = Environment(
        loader=PackageLoader("leaveout.study"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"text": lambda value: escape_markdown(str(value)), "word": _word}
    return environment.get_template("archive.md").render(values)


def _word(path: object) -> str:
    """Return a path as one word for the shell, which no command takes for a flag."""
    text = str(path)
    return shlex.quote(f"./{text}" if text.startswith("-") else text)
