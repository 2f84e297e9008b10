"""Reference rows with their classes, and labelling queries by them under a given plan."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from prosknn.classifier.classification import Classification
from prosknn.classifier.protection import Guard, protected_classes, rare_classes
from prosknn.classifier.row_ids import RowIds
from prosknn.classifier.voting import VoteObserver, make_voting, shares_of
from prosknn.cpu_kernels.votes import Voting
from prosknn.estimators.plan import Plan
from prosknn.index.source import as_rows
from prosknn.neighbours.searcher import Searcher
from prosknn.search.batch import Batch
from prosknn.search.blocks import largest_block
from prosknn.search.exact import as_distances, measured
from prosknn.search.fitted import Fitted
from prosknn.search.stopping import answer
from prosknn.settings import Runtime


@dataclass(frozen=True, eq=False)
class LabelledRows(Fitted):
    classes: np.ndarray
    labels: np.ndarray  # (rows,) int32 positions in `classes`, by row number; 0 for a removed row
    row_ids: RowIds | None = field(default=None, kw_only=True)

    @cached_property
    def class_sizes(self) -> np.ndarray:
        return np.bincount(self.labels[self.collection.rows.ids], minlength=len(self.classes))

    @cached_property
    def protected(self) -> np.ndarray:
        """A flag for each class."""
        return protected_classes(self.settings.protect, self.classes, self.class_sizes)

    @cached_property
    def _has_special_classes(self) -> bool:
        return bool((self.protected | rare_classes(self.class_sizes, 1)).any())

    @cached_property
    def guard(self) -> Guard | None:
        return Guard(self.collection, self.voting, self.protected) if self.class_sizes[self.protected].any() else None

    @cached_property
    def voting(self) -> Voting:
        return make_voting(self.collection, self.labels, len(self.classes), self.settings)

    @cached_property
    def searcher(self) -> Searcher:
        """Over the same rows. It keeps what it calibrates."""
        shared: dict[str, Any] = {name: getattr(self, name) for name in ("feature_names", "preparation", "metadata")}
        return Searcher(self.settings, self.collection, **shared)

    def with_rare_classes(self, plan: Plan) -> Plan:
        """The plan, with a certificate that names the protected classes and those that stopping early could lose."""
        if not self._has_special_classes:
            return plan
        at_risk = rare_classes(self.class_sizes, plan.certificate.risk if plan.model else 0) & ~self.protected
        protected, exposed = (tuple(self.classes[flags].tolist()) for flags in (self.protected, at_risk))
        return replace(plan, certificate=replace(plan.certificate, protected=protected, at_risk=exposed))

    def block_rows(self, plan: Plan, runtime: Runtime) -> int:
        """The most queries that one thread labels at a time."""
        return largest_block(self.collection, plan.rows_per_query, self.voting.k, runtime.device)

    def label(
        self,
        queries: Any,
        plan: Plan,
        runtime: Runtime,
        *,
        first_row: int = 0,
        detail: bool = False,
        shares: bool = False,
        excluded: np.ndarray | None = None,
    ) -> Classification:
        """Label the rows of the planned batch from `first_row` on. `detail` adds shares, neighbours and distances.

        `excluded` holds, for each query, a row number that must not vote.
        """
        batch = Batch(as_rows(queries, self.row_shape), excluded=excluded, first_row=first_row)
        kept = self.voting.k * (shares or detail)
        observer = VoteObserver(self.voting, self.guard) if plan.model else VoteObserver(self.voting, None, kept > 0)
        found = answer(self.collection, observer, batch, plan, runtime, "Classifying", kept)
        details = [shares_of(self.voting, found)] if kept else []
        if detail:
            estimated = plan.model and plan.model.looks.rough
            squared, ids = measured(self.collection, batch, found.ids, runtime) if estimated else found[-2:]
            details += [ids.astype(np.int64), as_distances(squared, self.settings.metric)]
        result = Classification._of(self.classes[found.answers], found, plan.certificate, *details)
        return replace(result, neighbour_ids=self.row_ids[ids]) if detail and self.row_ids is not None else result
