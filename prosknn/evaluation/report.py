"""The HTML report: one page with its plots inside, which runs no script and fetches nothing."""

import base64
import io
from pathlib import Path

import jinja2
from matplotlib import style
from matplotlib.figure import Figure

from prosknn.evaluation import plots, tables
from prosknn.evaluation.accuracy import Accuracy
from prosknn.evaluation.example import CANDIDATES, CONFIDENCE, Example
from prosknn.evaluation.tradeoff import Evaluation
from prosknn.storage.atomic import atomic_file
from prosknn.version import __version__

_MOST_CLASSES = 2000


def write_report(
    path: Path, evaluation: Evaluation, accuracies: list[Accuracy], example: Example, names: dict[str, str]
) -> None:
    """`names` are those of the model, the queries and the example's query."""
    loader = jinja2.PackageLoader("prosknn.evaluation", "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"shown": format, "image": _data_address}
    with style.context("default"):  # whatever the user's matplotlibrc says
        page = environment.get_template("report.html").render(
            evaluation=evaluation,
            example=example,
            accuracies=accuracies,
            names=names,
            plots=plots,
            tables=tables,
            most_classes=_MOST_CLASSES,
            candidates=CANDIDATES,
            interval_level=CONFIDENCE,
            version=__version__,
        )
    with atomic_file(path) as file:
        file.write(page.encode(errors="replace"))


def _data_address(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
