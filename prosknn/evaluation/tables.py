"""An evaluation's tables as text cells, shared by the terminal and the report."""

from prosknn.evaluation.accuracy import Accuracy, ClassAccuracy
from prosknn.evaluation.tradeoff import Evaluation, Level

Cells = list[list[str]]  # the first row is the header


def level_table(evaluation: Evaluation, rule: str) -> Cells:
    """Exact k-NN, then one rule at each risk."""
    labelled = evaluation.exact.accuracy is not None
    header = ["Risk", "Agreement", *(["Accuracy", "Accuracy ratio"] * labelled), "Scanned", "Work saved", "Time saved"]
    levels = [evaluation.exact, *(level for level in evaluation.levels if level.rule == rule)]
    return [header, *(_level_cells(level, labelled) for level in levels)]


def class_table(evaluation: Evaluation, most: int) -> Cells:
    rows = [
        [str(row.label), f"{row.queries:,}", f"{row.queries / evaluation.queries:.1%}", f"{row.agreement:.1%}"]
        for row in evaluation.classes[:most]
    ]
    return [["Class", "Queries", "Share", "Agreement"], *rows]


def accuracy_table(accuracies: list[Accuracy]) -> Cells:
    rows = [[str(k), *(f"{share:.2%}" for share in shares)] for k, *shares in accuracies]
    return [["k", "Top-1", "Top-5", "Balanced"], *rows]


def class_accuracy_table(classes: list[ClassAccuracy]) -> Cells:
    rows = [
        [str(label), f"{size:,}", f"{accuracy:.1%}", "" if other is None else str(other)]
        for label, size, accuracy, other in classes
    ]
    return [["Class", "Rows", "Accuracy", "Mistaken for"], *rows]


def declined(evaluation: Evaluation) -> str:
    """A note on the starred rows, or nothing if there are none."""
    if all(level.basis != "exact" for level in evaluation.levels):
        return ""
    return "* Searched exactly: too few queries to vouch for this risk, or for certifying them to pay."


def _level_cells(level: Level, labelled: bool) -> list[str]:
    risk = "exact" if level.rule == "exact" else f"{level.risk:g}" + "*" * (level.basis == "exact")
    ratio = "" if level.accuracy_ratio is None else f"{level.accuracy_ratio:.1%}"
    accuracy = [f"{level.accuracy:.2%}", ratio] if labelled else []
    work = [f"{level.share_scanned:.2%}", f"{level.work_saved:z.1%}", f"{level.time_saved:z.0%}"]
    return [risk, f"{level.agreement:.2%}", *accuracy, *work]
