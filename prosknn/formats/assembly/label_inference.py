"""Find the label by the contents of the spare columns, where no option, memory or name has settled it."""

from typing import Literal

from prosknn.errors import InputError
from prosknn.formats.assembly.builder import TableBuilder
from prosknn.formats.assembly.candidates import LABEL_HINT, holds_classes, label_candidates
from prosknn.formats.assembly.columns import Column
from prosknn.formats.cells import counted

Convention = Literal["ucr", "arff"] | None  # UCR files put the label first, and ARFF declares it as nominal


def infer_label(free: list[Column], builder: TableBuilder, convention: Convention, all_spare: bool) -> Column | None:
    """`all_spare` says that the features are known, and are not among the `free` columns."""
    first, last, classes = free[0], free[-1], builder.classes
    nominal = [column for column in free if column.is_category and convention == "arff"]
    if len(nominal) == 1 or last in nominal:
        return nominal[-1]
    words = [column for column in free if column.is_text or column.is_category]
    if known := [column for column in dict.fromkeys((*words, first, last)) if holds_classes(column, classes)]:
        if len(known) > 1 and not (known[0].is_text or convention == "ucr"):
            raise InputError(f"{known[0]} and {known[1]} could each be the label. {LABEL_HINT}")
        return known[0]
    if classes is not None and not builder.labelled:
        # Classes that the model has never seen: only a column that cannot be a feature passes.
        fits = first.name is None and not (all_spare or builder.resample) and first.looks_like_labels and first.repeats
        return first if fits and (first.is_text or last.has_fractions) else None
    if first.name is None:
        return _without_header(free, convention, builder.labelled)
    # Whole numbers alone could be a feature, and a later file of a collection must follow the first.
    candidates = label_candidates(free, all_spare)
    if len(candidates) != 1 or candidates[0] not in words or builder.rows:
        return None
    builder.guessed_label = str(candidates[0])
    return candidates[0]


def _without_header(free: list[Column], convention: Convention, labelled: bool) -> Column | None:
    first, last = free[0], free[-1]
    if words := [column for column in free if column.is_text and column.looks_like_labels]:
        return words[0] if len(words) == 1 else None
    if first.is_counter and any(column.looks_like_labels and column.repeats for column in (*free[1:2], last)):
        return None  # a class for each row, or an id and then the label
    whole = [column for column in dict.fromkeys((first, last)) if column.looks_like_labels]
    if convention == "ucr" and first.sample and not first.has_fractions:
        return first if labelled or whole == [first] else None
    return whole[0] if len(whole) == 1 and labelled else None


def refuse_labels_as_values(free: list[Column], builder: TableBuilder) -> None:
    """A labelled row that lacks one value is as wide as a whole row without a label, so check for that."""
    first, *others = free
    if first.name is not None or len(others) < 2 or first.has_fractions or not (first.repeats and any(first.values)):
        return
    if holds_classes(first, builder.classes) and all(column.has_fractions for column in others):
        raise InputError(
            f"its first column looks like labels, which leaves {counted(len(others), 'value')} where the model's "
            f"rows have {len(free):,}. If it holds values, pass --label-column none."
        )
