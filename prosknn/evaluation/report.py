"""The HTML report: one page with its plots inside, which runs no script and fetches nothing."""

import base64
import io

import jinja2
from matplotlib import style
from matplotlib.figure import Figure

from prosknn.evaluation import plots, tables
from prosknn.evaluation.example import CANDIDATES, CONFIDENCE, Example
from prosknn.evaluation.tradeoff import Evaluation
from prosknn.version import __version__

_MOST_CLASSES = 2000


def render(evaluation: Evaluation, example: Example, *, model_name: str, queries_name: str, query_name: str) -> str:
    loader = jinja2.PackageLoader("prosknn.evaluation", "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"shown": format, "image": _data_address}
    with style.context("default"):  # whatever the user's matplotlibrc says
        return environment.get_template("report.html").render(
            evaluation=evaluation,
            example=example,
            names={"model": model_name, "queries": queries_name, "query": query_name},
            plots=plots,
            tables=tables,
            most_classes=_MOST_CLASSES,
            candidates=CANDIDATES,
            interval_level=CONFIDENCE,
            version=__version__,
        )


def _data_address(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
