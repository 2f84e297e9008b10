"""`prosknn info`: say what a saved model holds, and check it."""

import json
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from prosknn.cli.options import ModelOrIndexPath
from prosknn.formats.cells import describe_shape, listed, printable

_WORDING: dict[str, tuple[str, Callable[[Any], str]]] = {
    "row_shape": ("Each row", describe_shape),
    "k": ("k", str),
    "radius": ("DTW radius", str),
    "znorm": ("Z-normalised", lambda on: "yes" if on else "no"),
    "bytes": ("Size", lambda size: f"{size / 1e6:,.1f} MB" if size >= 1e5 else f"{size:,} bytes"),
    "expected_share_scanned": ("Expected share scanned", lambda share: f"{100 * share:.3g}%"),
    "class_names": ("Class names", listed),
    "protected_classes": ("Protected classes", lambda names: listed(names) if names else "none"),
    "calibrated_on": ("Calibrated on", lambda source: source or "nothing"),
    "feature_names": ("Column names", lambda names: listed(names) if names else "none"),
    "preparation": ("Preparation", lambda steps: " ".join(f"--{k} {v}" for k, v in steps.items()) or "none"),
    "verified": (
        "Checksums",
        lambda checked: "all match" if checked else "not all checked (--verify reads every byte)",
    ),
}


def info(
    model: ModelOrIndexPath,
    verify: Annotated[bool, typer.Option("--verify", help="Read every byte and check every checksum.")] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Describe a saved model or index."""
    from prosknn.classifier.model import open_saved
    from prosknn.storage import directory

    fitted = open_saved(model, verify)
    facts = fitted.describe()
    if hasattr(fitted, "classes"):  # an index has none
        facts["class_names"] = fitted.classes.tolist()
    facts |= {
        "feature_names": fitted.feature_names,
        "preparation": fitted.preparation or {},
        "fingerprint": directory.fingerprint(model),
        "verified": verify,
    }
    if as_json:
        print(json.dumps(facts, indent=2, default=str))
        return
    lines = [_in_words(name, value) for name, value in facts.items()]
    width, encoding = max(len(name) for name, _ in lines), sys.stdout.encoding or "utf-8"
    for name, text in lines:
        print(f"{name:{width}}  {printable(text)}".encode(encoding, "backslashreplace").decode(encoding))


def _in_words(name: str, value: Any) -> tuple[str, str]:
    if name in _WORDING:
        title, wording = _WORDING[name]
        return title, wording(value)
    return name.replace("_", " ").capitalize(), f"{value:,}" if isinstance(value, int) else str(value)


COMMANDS = (info,)
