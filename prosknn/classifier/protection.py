"""Protected classes: which they are, and searching their rows so that no query loses one."""

from typing import Any

import numpy as np

from prosknn.cpu_kernels.protection import may_stop
from prosknn.cpu_kernels.votes import Voting
from prosknn.errors import InputError
from prosknn.estimators.certificate import named
from prosknn.index.building import subset_collection
from prosknn.index.collection import Collection
from prosknn.scanning import Neighbours, Observation, read_only
from prosknn.search.loop import Round
from prosknn.search.stopping import neighbours_of
from prosknn.settings import Runtime

RARE_SHARE = 0.05  # of the reference rows


def rare_classes(sizes: np.ndarray, share: float = RARE_SHARE) -> np.ndarray:
    """Flags the classes with at most this share of the rows, and under half of an even share."""
    return (sizes > 0) & (sizes <= share * sizes.sum()) & (2 * sizes < sizes.sum() / np.count_nonzero(sizes))


def protected_classes(protect: Any, classes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Flags the classes that `protect` names. A name also matches as text, which is how a command gives it."""
    flags = np.zeros(len(classes), np.bool_)
    if protect is None:
        return flags
    known = classes.tolist()
    positions = {str(label): at for at, label in enumerate(known)} | {label: at for at, label in enumerate(known)}
    for name in [protect] if isinstance(protect, str) else protect:
        at = positions.get(name, positions.get(str(name)))
        if at is not None:
            flags[at] = True
        if name == "rare" and (at is None or protect == "rare"):
            flags |= rare_classes(sizes)
        elif at is None:
            raise InputError(f"There is no {named((name,))} to protect. The model has {named(tuple(known))}.")
    return flags


class Guard:
    """Holds a query back while a protected class other than its current one could still win."""

    def __init__(self, collection: Collection, voting: Voting, protected: np.ndarray) -> None:
        self._voting, self._protected = voting, read_only(protected)
        numbers = collection.numbers
        self._rows = subset_collection(collection, numbers[protected[voting.labels[numbers]]])

    def restrict(self, state: Round, seen: Observation) -> Observation:
        if "protected" not in state.notes:
            found = neighbours_of(self._rows, state.batch, self._voting.k, Runtime("cpu", 1))
            state.notes["protected"] = Neighbours(found.squared, found.ids)
            state.frontier.rows_scanned[:] += found.rows_scanned
            state.frontier.leaves_visited[:] += found.leaves_visited
        allowed = may_stop(self._voting, self._protected, state.notes["protected"], state.best, state.active, seen)
        return seen._replace(complete=allowed | seen.proven)
