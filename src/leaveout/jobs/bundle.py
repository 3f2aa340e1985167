"""The workflow, the profiles and the studies that come with the package."""

from pathlib import Path
from typing import Any

from leaveout.files.errors import InputError
from leaveout.files.fingerprints import PACKAGE
from leaveout.messages import suggest
from leaveout.study.yaml import read_source

# A wheel has them inside the package. An editable install has them in the checkout.
ROOT = PACKAGE / "_bundle" if (PACKAGE / "_bundle").is_dir() else PACKAGE.parents[1]
EXAMPLES = "worked_examples"
FOLLOW_UPS = "follow_ups"


def default_config() -> dict[str, Any]:
    return dict(read_source(ROOT / "config" / "config.yaml").values)


def bundled_studies(root: Path = ROOT) -> dict[str, Path]:
    return {path.stem: path for path in sorted((root / "config" / "studies").glob("*.yaml"))}


def short_name(path: Path) -> str:
    """What a user would type for a study."""
    return path.stem if bundled_studies().get(path.stem) == path else str(path)


def find_study(text: str, root: Path = ROOT) -> Path:
    """The file that a path, a folder with a study.yaml, or a bundled study's name means."""
    bundled, path = bundled_studies(root), Path(text)
    for candidate in [path, bundled.get(text), path / "study.yaml"]:
        if candidate and candidate.is_file():
            if candidate.stem == EXAMPLES or candidate.stem.startswith(".") or set(candidate.stem) & set("{}"):
                raise InputError.at(candidate, None, f"a study cannot be called {candidate.stem!r}. Rename the file.")
            return candidate
    folder = path if path.is_dir() else path.parent
    nearby = [str(own) for pattern in ("*.yaml", "*.yml") for own in sorted(folder.glob(pattern))]
    raise InputError(f"there is no study {text!r}. {suggest(text, [*nearby, *bundled, EXAMPLES, FOLLOW_UPS])}")
