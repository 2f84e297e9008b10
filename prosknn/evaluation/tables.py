"""An evaluation's tables as text cells, shared by the terminal and the report."""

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
