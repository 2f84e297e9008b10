"""What is promised about a batch's answers."""

from collections import namedtuple
from dataclasses import dataclass

Wording = namedtuple("Wording", "exact stopping estimate fault proviso")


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
        words, seen = self._wording(), f"{self.disagreements:,} of {self.sample_size:,}"
        if self.basis == "exact":
            why = "at this size, calibrating a rule to stop early would not pay"
            why = (
                f"{self.sample_size:,} calibration queries could not vouch for {words.stopping}"
                if self.sample_size
                else why
            )
            return f"{words.exact}: {why}." if self.risk else f"{words.exact}."
        if self.confidence is None:
            return f"No bound is promised: each query stopped at an estimated {words.estimate}."
        bound = f"With {percent(self.confidence)} confidence, at most {percent(self.risk)} of"
        if self.basis == "batch":
            return f"{bound} these {words.fault} ({seen} sampled rows of this batch did)."
        return f"{bound} {words.fault}{words.proviso} calibration queries ({seen} of those did)."

    def _wording(self) -> Wording:
        estimate, fault = f"{percent(1 - self.risk)} probability", "labels differ from exact k-NN"
        proviso = " on average, provided that the queries are like the model's"
        return Wording("Every label is the exact k-NN label", "stopping early", estimate, fault, proviso)


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"
