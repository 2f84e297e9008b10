"""What the two public estimators share: checking input, saving and pickling."""

from dataclasses import fields
from inspect import signature
from numbers import Integral
from pathlib import Path
from typing import Any, Generic, Literal, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from prosknn.errors import InputError, ModelError
from prosknn.index.source import as_rows, from_tensor
from prosknn.search.fitted import Fitted
from prosknn.settings import Runtime, Settings
from prosknn.storage.directory import Stored
from prosknn.storage.migrations import FORMAT_VERSION, migrate
from prosknn.storage.old_pickles import as_format_2

Certify = bool | Literal["auto"]
F = TypeVar("F", bound=Fitted)

# Values are checked later, a block at a time, with errors that name the row and column.
ARRAY_CHECKS: dict[str, Any] = {"allow_nd": True, "ensure_all_finite": False}
_SETTINGS = {field.name for field in fields(Settings)} - {"seed"}


class ProgressiveEstimator(BaseEstimator, Generic[F]):
    _model_type: type[F]
    device: str
    n_jobs: int | None
    random_state: Any

    def save(self, path: str | Path) -> None:
        """Write a directory that `prosknn.load` and the commands open.

        Parameters
        ----------
        path : str or Path
            A new name, or that of a saved model, which is replaced in one step. Anything else there is left alone.

        Examples
        --------
        >>> from prosknn import ProgressiveKNNClassifier
        >>> ProgressiveKNNClassifier(1).fit([[0], [5]], ["low", "high"]).save("levels.model")
        """
        self._current().save(path)

    @classmethod
    def _from_model(cls, model: F) -> Self:
        parameters = {name: value for name, value in vars(model.settings).items() if name in cls._get_param_names()}
        return cls(random_state=model.settings.seed, **parameters)._adopt(model)

    def _adopt(self, model: F) -> Self:
        self._model, self.n_features_in_, self.n_samples_fit_ = model, model.row_shape[0], model.n_rows
        self.__dict__.pop("feature_names_in_", None)
        if model.feature_names is not None and len(model.row_shape) == 1:
            self.feature_names_in_ = np.array(model.feature_names, object)
        return self

    def _current(self) -> F:
        """The model, under the parameters that are set now."""
        if not self.__sklearn_is_fitted__():  # spares a fitted one scikit-learn's slower check
            check_is_fitted(self)
        model = self._model
        seed = int(self.random_state) if isinstance(self.random_state, Integral) else model.settings.seed
        held, wanted = vars(model.settings), self._named_settings() | {"seed": seed}
        if all(type(value) is type(held[name]) and value == held[name] for name, value in wanted.items()):
            return model
        self._model = model = model.under(self._settings(seed), self._runtime())  # in one step, for other threads
        return model

    def _settings(self, seed: int | None) -> Settings:
        return Settings(seed=seed, **self._named_settings())

    def _named_settings(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name in _SETTINGS}

    def _runtime(self) -> Runtime:
        return Runtime(self.device, self.n_jobs)

    def _queries(self, X: Any) -> np.ndarray:
        if X is None:
            raise InputError("X is None, but this call needs queries: an array of shape (rows, length).")
        row_shape = self._model.row_shape
        is_plain = type(X) is np.ndarray and X.dtype.kind in "fiu" and X.shape[1:] == row_shape
        if is_plain and self._model.feature_names is None:  # scikit-learn would find nothing, and take a millisecond
            return X
        if len(row_shape) == 2 or getattr(X, "ndim", None) == 3:  # it would take channels for features
            return as_rows(X, row_shape)
        return as_rows(validate_data(self, plain(X), reset=False, ensure_min_samples=0, **ARRAY_CHECKS), row_shape)

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        parameters = signature(cls).parameters.values()
        return {option.name: option.default for option in parameters if option.default is not option.empty}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __getstate__(self) -> dict[str, Any]:
        """The model is pickled in its saved form, which has a version and names none of our classes."""
        state = dict(super().__getstate__())
        return state | {"_model": (FORMAT_VERSION, *self._model.stored())} if "_model" in state else state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        model = state.pop("_model", state.pop("_searcher", None))  # version 0.1.0 had both
        super().__setstate__(self._defaults() | state)  # parameters that were added since get their defaults
        if model is not None:
            version, *saved = model if isinstance(model, tuple) else (2, *as_format_2(model))
            if version > FORMAT_VERSION:
                raise ModelError(f"This pickle has format version {version}, from a newer release. Upgrade prosknn.")
            migrate(version, *saved)
            self._adopt(self._model_type.restore(Stored(*saved)))


def certifies(certify: Any, on_queries: bool) -> bool:
    """Whether to certify a batch. Only a rule that was calibrated on the user's queries keeps the promise without."""
    if isinstance(certify, str) and certify == "auto":
        return not on_queries
    if not (isinstance(certify, Integral | np.bool_) or certify is None):
        raise InputError(f"certify must be 'auto', True or False, got {certify!r}.")
    return bool(certify)


def seed_from(random_state: Any) -> int | None:
    if random_state is None or isinstance(random_state, Integral):
        return None if random_state is None else int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31))


def plain(X: Any) -> Any:
    """What scikit-learn's checks can take. They fail on some tensors, and drop a mask without a word."""
    return as_rows(X) if np.ma.isMaskedArray(X) else from_tensor(X)
