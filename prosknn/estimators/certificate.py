"""What is promised about a batch's answers."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Certificate:
    """The promise: with probability `confidence`, at most `risk` of the labels differ from exact k-NN.

    It is about agreement with exact k-NN over a batch. It is not accuracy, and it is not per class or per row.
    """

    risk: float
    confidence: float | None
    basis: str
    """"batch": calibrated on a sample of this batch, so it holds whatever the batch's distribution.
    "stored": the model's own calibration, which holds for queries like those it was calibrated on.
    "exact": no label differs. "uncalibrated": the paper's rule, which promises nothing."""
    sample_size: int = 0
    """The calibration queries that the rule was tested on."""
    disagreements: int = 0
    """How many of them the rule labelled otherwise than exact k-NN."""

    def promise(self) -> str:
        """The promise in plain words."""
        if self.basis == "exact":
            if self.risk == 0:
                return "Every label is the exact k-NN label."
            if self.sample_size:
                why = f"{self.sample_size:,} calibration queries could not vouch for stopping early"
            else:
                why = "at this size, calibrating a rule to stop early would not pay"
            return f"Every label is the exact k-NN label: {why}."
        if self.confidence is None:
            return f"No bound is promised: each query stopped at an estimated {_percent(1 - self.risk)} probability."
        bound = f"With {_percent(self.confidence)} confidence, at most {_percent(self.risk)}"
        seen = f"{self.disagreements:,} of {self.sample_size:,}"
        if self.basis == "batch":
            return f"{bound} of these labels differ from exact k-NN ({seen} sampled rows of this batch did)."
        return (
            f"{bound} of labels differ from exact k-NN on average, provided that the queries are like the model's "
            f"calibration queries ({seen} of those did)."
        )


def _percent(share: float) -> str:
    return f"{100 * share:.6g}%"
