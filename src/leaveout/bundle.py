"""The workflow, the profiles and the studies that come with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parent
# A wheel has them inside the package. An editable install has them in the checkout.
ROOT = _PACKAGE / "_bundle" if (_PACKAGE / "_bundle").is_dir() else _PACKAGE.parents[1]
EXAMPLES = "worked_examples"
FOLLOW_UPS = "follow_ups"
REPLICATIONS = "replications"


def bundled_studies(root: Path = ROOT) -> dict[str, Path]:
    return {path.stem: path for path in sorted((root / "config" / "studies").glob("*.yaml"))}


def named_studies(root: Path = ROOT) -> dict[str, Path]:
    """Return the studies that can be given by name alone. The working folder's win, as is needed after snakedeploy."""
    return bundled_studies(root) | bundled_studies(Path.cwd())


def short_name(path: Path) -> str:
    """What a user would type for a study."""
    return path.stem if named_studies().get(path.stem) == path else str(path)


def find_profile(name: str) -> str:
    """Return the folder of a Snakemake profile, given as a folder or a name; or the name, for Snakemake to look up."""
    for folder in [Path(name), Path("profiles", name), ROOT / "profiles" / name]:
        if any(folder.glob("config*.yaml")):
            return str(folder.resolve())
    return name
