"""A session of R. helper.R has R's side."""

import sys
from pathlib import Path

from leaveout.simulation.r.serialisation import LIST, RObject, serialize, texts, unserialize
from leaveout.simulation.sessions.session import Launcher, Notes, Session

HELPER = Path(__file__).with_name("helper.R")

# The locale decides the order of a factor's levels, and the language the messages that are stored.
_LOCALE = {"LC_ALL": "C.UTF-8"} if sys.platform == "linux" else {"LC_ALL": "", "LANG": "en_US.UTF-8"}
_VARIABLES = _LOCALE | {"LANGUAGE": "en"}


def r_launcher(rscript: str) -> Launcher:
    # A profile could change the numbers, and no fingerprint would know.
    return Launcher((rscript, "--no-init-file", str(HELPER)), tuple(_VARIABLES.items()))


class RSession(Session[RObject]):
    def _request(self, command: str, arguments: tuple[RObject, ...]) -> bytes:
        return serialize(RObject(LIST, [texts([command]), *arguments]))

    def _value(self, encoded: bytes) -> RObject:
        return unserialize(encoded)

    @staticmethod
    def notes(encoded: bytes) -> Notes:
        fields = unserialize(encoded).fields if encoded else {}
        return {name: [str(item) for item in note.items] for name, note in fields.items()}
