"""What is promised about a batch's answers."""

from collections import namedtuple
from dataclasses import KW_ONLY, dataclass
from typing import Any

_MOST_NAMED, _LONGEST_NAME = 5, 40
Wording = namedtuple("Wording", "exact stopping estimate fault proviso counted", defaults=["did"])


@dataclass(frozen=True)
class Certificate:
    """The promise: with probability `confidence`, at most `risk` of the labels differ from exact k-NN.

    It is about agreement with exact k-NN over a batch. It is not accuracy, and it is not per class or per row.

    Attributes
    ----------
    risk, confidence : float
        As they were asked for.
    basis : {"batch", "stored", "exact", "uncalibrated"}
        "batch": tested on a sample of this batch, so it holds whatever the batch's distribution. "stored": the
        model's own calibration, which holds for queries like those that it was calibrated on. "exact": no label
        differs. "uncalibrated": the paper's rule, which promises nothing.
    sample_size, disagreements : int
        The queries that the rule was tested on, and how many of them it labelled otherwise than exact k-NN.
    estimate : bool
        The stored rule was calibrated on reference rows. Real queries can be harder, so the risk is no bound.
    seed : int or None
        With the same model, batch, risk and confidence, this seed draws the same sample again.
    protected : tuple
        Classes that no query lost: where exact k-NN gives one of them, so did this run. That is proven.
    at_risk : tuple
        Classes that are not protected, and rare enough to vanish within the risk.
    """

    risk: float
    confidence: float | None
    basis: str
    sample_size: int = 0
    disagreements: int = 0
    _: KW_ONLY
    estimate: bool = False
    seed: int | None = None
    protected: tuple[Any, ...] = ()
    at_risk: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        for name in ("protected", "at_risk"):  # JSON brings them back as lists
            object.__setattr__(self, name, tuple(getattr(self, name)))

    def promise(self) -> str:
        """The promise in plain words. A warning about rare classes follows on a line of its own."""
        text = self._bound()
        if self.protected:
            text += f" No label of {named(self.protected)} was missed."
        if self.at_risk:
            text += (
                f"\nWarning: {named(self.at_risk)} could vanish within the risk. To rule that out, fit with "
                "protect='rare' (--protect rare), or protect classes by name."
            )
        return text

    def _bound(self) -> str:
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
        if self.estimate:
            return (
                f"An estimate, not a bound: at most {percent(self.risk)} of {words.fault}, judging by the model's own "
                f"reference rows ({seen} {words.counted}). Real queries can be harder: certify the batch, or "
                "calibrate on some."
            )
        bound = f"With {percent(self.confidence)} confidence, at most {percent(self.risk)} of"
        if self.basis == "batch":
            return f"{bound} these {words.fault} ({seen} sampled rows of this batch {words.counted})."
        return f"{bound} {words.fault}{words.proviso} calibration queries ({seen} of those {words.counted})."

    def _wording(self) -> Wording:
        estimate, fault = f"{percent(1 - self.risk)} probability", "labels differ from exact k-NN"
        proviso = " on average, provided that the queries are like the model's"
        return Wording("Every label is the exact k-NN label", "stopping early", estimate, fault, proviso)


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def named(classes: tuple[Any, ...]) -> str:
    """Users' classes on one line, and without terminal escapes."""
    names = [repr(name[:_LONGEST_NAME] if isinstance(name, str) else name) for name in classes[:_MOST_NAMED]]
    if len(classes) > _MOST_NAMED:
        names.append(f"{len(classes) - _MOST_NAMED:,} more")
    return f"classes {', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else f"class {names[0]}"
