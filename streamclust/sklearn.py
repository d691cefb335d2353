"""A scikit-learn estimator. It needs the `sklearn` extra."""

import os
from collections.abc import Sequence
from dataclasses import fields, replace
from numbers import Integral
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa

from streamclust.encoding.roles import NoColumnsError
from streamclust.engine.incremental import extended
from streamclust.engine.loop import log
from streamclust.engine.options import RunOptions
from streamclust.errors import InputError
from streamclust.methods.base import Labels, Method
from streamclust.methods.registry import method_class
from streamclust.model import Model
from streamclust.oneshot import finished_job
from streamclust.runtime.arrays import is_list
from streamclust.sources.memory.objects import object_column
from streamclust.sources.source import Source, as_names

try:
    from scipy import sparse
    from sklearn.base import BaseEstimator, ClusterMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "streamclust.sklearn needs scikit-learn 1.6 or later. Install it with "
        "`pip install 'streamclust[sklearn]'`."
    ) from error

__all__ = ["CategoricalClustering"]

_Form = Literal["table", "matrix", "baskets"]
_FORMS = {"table": "a table", "matrix": "a sparse matrix", "baskets": "baskets"}


class CategoricalClustering(ClusterMixin, BaseEstimator):  # type: ignore[misc]
    """A scikit-learn estimator that clusters rows by their items and numbers.

    Args:
        n_clusters: How many clusters to make, or "auto". None leaves it to the method.
        method: "entropy", "clope", "subcad" or "forward", or an object that carries other
            settings, such as `MinCEntropy(kernel="gaussian")`. None means CLOPE if `repulsion`
            is given, and otherwise minCEntropy.
        repulsion: CLOPE's repulsion. A higher value gives more and purer clusters.
        missing: A value, or a list of them, to treat as missing. None, NaN and the empty string
            always are.
        min_support: Drop items that are in less than this share of the rows.
        bin: The names or positions of the numeric columns to cut into ranges. "auto" means none,
            or for a method that takes only categories, those that hold fractions.
        numeric, categorical: The names or positions of columns to cluster as numbers, and as
            categories. The others get the roles that `streamclust.cluster` would give them.
        max_scans, tolerance, memory, threads: As for `streamclust.Job`.
        random_state: The method's seed, as an int or a RandomState. None keeps the method's own,
            so results repeat.

    Attributes:
        labels_: The cluster of each row of the last `fit` or `partial_fit`, as an int32 array.
            An outlier, or a row with no usable item, has -1.
        model_: The `streamclust.Model`.
        n_clusters_: How many clusters there are.
        n_iter_: How many scans the last `fit` made, or 1 after a later `partial_fit`.
        n_features_in_, feature_names_in_: As usual in scikit-learn. Baskets have neither.

    Example:
        >>> from streamclust.sklearn import CategoricalClustering
        >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
        >>> CategoricalClustering(repulsion=1.5).fit_predict(baskets).tolist()
        [0, 0, 1]
    """

    # For the pickles of releases that lacked these parameters.
    numeric: str | Sequence[str | int] = ()
    categorical: str | Sequence[str | int] = ()

    def __init__(
        self,
        n_clusters: int | Literal["auto"] | None = None,
        *,
        method: str | Method | None = None,
        repulsion: float | None = None,
        missing: str | Sequence[str] = (),
        min_support: float = 0.0,
        bin: str | Sequence[str | int] = "auto",
        numeric: str | Sequence[str | int] = (),
        categorical: str | Sequence[str | int] = (),
        max_scans: int = 20,
        tolerance: float = 0.0001,
        memory: str | int = "1GB",
        threads: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.method = method
        self.repulsion = repulsion
        self.missing = missing
        self.min_support = min_support
        self.bin = bin
        self.numeric = numeric
        self.categorical = categorical
        self.max_scans = max_scans
        self.tolerance = tolerance
        self.memory = memory
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: Any, y: object = None) -> Self:
        """Cluster `X`, discarding any earlier fit.

        Args:
            X: A data frame or a 2-D array of categories and numbers; a sparse matrix, whose
                non-zero cells are items; or a list of baskets.
            y: Ignored.

        Returns:
            The estimator itself.

        Example:
            >>> from streamclust.sklearn import CategoricalClustering
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> CategoricalClustering(repulsion=1.5).fit(baskets).n_clusters_
            2
        """
        method, form = self._method(), _form_of(X)
        # A fit that fails must not leave the last model beside the new columns.
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        data = self._data(X, form, reset=True)
        names = ("missing", "min_support", "max_scans", "tolerance", "memory", "threads")
        options = {name: getattr(self, name) for name in names}
        columns = data.column_names if form == "table" else []
        options |= {n: _named(getattr(self, n), columns) for n in ("numeric", "categorical")}
        if form == "table":
            options["bin"] = self._binned(data, method)
        elif as_names(self.bin) not in ((), ("auto",)):
            log.warning("`bin` has no effect, because X is %s and not a table.", _FORMS[form])
        if form != "table":
            data = Source(data, _wide=False)
        try:
            # Naming every column keeps any from being left out for its looks.
            self._fit(data, method, columns=() if method._takes_numbers else columns, **options)
        except InputError as error:
            if not (method._takes_numbers and isinstance(error.__cause__, NoColumnsError)):
                raise
            self._fit(data, method, columns=columns, **options)
        self._form = form
        return self

    def partial_fit(self, X: Any, y: object = None) -> Self:
        """Add more rows to the clusters, which keep their numbers. The first call is a `fit`.

        Args:
            X: The new rows, in the same form as those that were fitted.
            y: Ignored.

        Returns:
            The estimator itself, whose `labels_` are now those of `X`.

        Example:
            >>> from streamclust.sklearn import CategoricalClustering
            >>> estimator = CategoricalClustering(repulsion=1.5).fit([["tea", "milk"], ["saw"]])
            >>> estimator.partial_fit([["saw"], ["tea", "milk"]]).labels_.tolist()
            [1, 0]
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X)
        resources = RunOptions.parse(memory=self.memory, threads=self.threads).resources(None)
        before, rows = self.model_._profiles, Source(self._data(X, self._form))
        state, moments, labels = extended(before.model, before.moments, rows, resources)
        self._keep(Model(state, moments), labels)
        self.n_iter_ = 1
        return self

    def predict(self, X: Any) -> Labels:
        """Find the best cluster for each row. The estimator does not change.

        Args:
            X: Rows in the same form as those that were fitted.

        Returns:
            An int32 array of cluster numbers, with -1 for an outlier or a row with no known item.

        Example:
            >>> from streamclust.sklearn import CategoricalClustering
            >>> estimator = CategoricalClustering(repulsion=1.5).fit([["tea", "milk"], ["saw"]])
            >>> estimator.predict([["saw"], ["milk"], ["kelp"]]).tolist()
            [1, 0, -1]
        """
        check_is_fitted(self)
        data = self._data(X, self._form)
        return _labels(self.model_.predict(data, memory=self.memory, threads=self.threads))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def _fit(self, data: Any, method: Method, **options: Any) -> None:
        with finished_job(data, method, **options) as job:
            self._keep(job.describe(typical=0).model, _labels(job.labels()))
            self.n_iter_ = len(job.status().scans)

    def _keep(self, model: Model, labels: Labels) -> None:
        self.model_, self.labels_, self.n_clusters_ = (
            model,
            labels,
            len(model._profiles.labeller.numbers),
        )

    def _method(self) -> Method:
        method = self.method or ("entropy" if self.repulsion is None else "clope")
        if not isinstance(method, Method):
            method = method_class(str(method))()
        if method._unlike:
            raise InputError("The estimator has no `unlike`. Use streamclust.cluster for that.")
        seed = self.random_state
        if not (seed is None or isinstance(seed, Integral)):
            seed = check_random_state(seed).randint(2**31 - 1)
        given = {"clusters": self.n_clusters, "repulsion": self.repulsion, "seed": seed}
        settings: dict[str, Any] = {k: value for k, value in given.items() if value is not None}
        for name in sorted(settings.keys() - {each.name for each in fields(method)}):
            parameter = "n_clusters" if name == "clusters" else name
            raise InputError(f"The method {method.name!r} takes no {parameter}. Leave it None.")
        return replace(method, **settings)

    def _binned(self, table: pa.Table, method: Method) -> list[str]:
        names = table.column_names
        if isinstance(self.bin, str) and self.bin == "auto":
            if method._numeric or method._takes_numbers:
                return []
            free = set(names).difference(_named(self.categorical, names))
            return [name for name in names if name in free and _has_fractions(table[name])]
        return _named(self.bin, names)

    def _data(self, X: Any, form: _Form, *, reset: bool = False) -> Any:
        """`X` as something that `Source` takes."""
        given = _form_of(X)
        # After a fit, a list is whatever was fitted, and a dense array may stand for a matrix.
        allowed = isinstance(X, list | tuple) or (given, form) == ("table", "matrix")
        if given != form and not allowed:
            raise InputError(f"The model was fitted on {_FORMS[form]}, and X is {_FORMS[given]}.")
        if form == "baskets":
            return _table(X).column(0) if _is_frame(X) else X
        if form == "matrix":
            checked = validate_data(self, X, reset=reset, accept_sparse="csr")
            return _non_zeros(sparse.csr_array(checked, copy=True))
        if not _is_frame(X):
            # As objects, a list's numbers and NaNs do not turn into text beside its strings.
            X = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
            X = check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
        validate_data(self, X, reset=reset, skip_check_array=True)
        table = _table(X)
        numbered = (f"x{j}" for j in range(table.num_columns))
        return table.rename_columns(list(getattr(self, "feature_names_in_", numbered)))


def _named(columns: str | Sequence[str | int], names: list[str]) -> list[str]:
    """With names in place of positions."""
    places = {str(j): name for j, name in enumerate(names)}
    return [each if each in names else places.get(each, each) for each in as_names(columns)]


def _is_frame(X: Any) -> bool:
    return hasattr(X, "columns")


def _form_of(X: Any) -> _Form:
    if isinstance(X, str | os.PathLike | Source):
        raise InputError("X must be data in memory. For a file, use streamclust.cluster.")
    if sparse.issparse(X):
        return "matrix"
    if _is_frame(X):
        lists = len(X.columns) == 1 and is_list(_table(X).schema.types[0])
        return "baskets" if lists else "table"
    if isinstance(X, list | tuple):
        # Nobody's baskets are all as long as each other and made of floats.
        rows = all(
            isinstance(row, list | tuple | np.ndarray) and len(row) == len(X[0]) for row in X
        )
        floats = rows and len(X) and len(X[0]) and all(isinstance(cell, float) for cell in X[0])
        return "table" if floats else "baskets"
    if isinstance(X, np.ndarray):
        return "baskets" if X.ndim == 1 and X.dtype == object else "table"
    return "baskets" if hasattr(X, "__iter__") and getattr(X, "ndim", 1) == 1 else "table"


def _table(X: Any) -> pa.Table:
    """The columns of a frame or a 2-D array, in order, without any index."""
    if isinstance(X, np.ndarray):
        typed = X.dtype != object
        columns = [pa.array(c) if typed else object_column("X", c.tolist()) for c in X.T]
        return pa.table(columns, names=[str(j) for j in range(len(columns))])
    if hasattr(X, "reset_index"):
        X = X.reset_index(drop=True)
    with Source(X).cursor() as cursor:
        batches = [batch.data for batch in cursor.read()]
    if not batches:
        raise InputError("X is empty: it needs at least one row and one column.")
    return pa.Table.from_batches(batches)


def _non_zeros(matrix: Any) -> Any:
    """Each row as the list of its non-zero columns."""
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return pa.LargeListArray.from_arrays(matrix.indptr.astype(np.int64), matrix.indices)


def _has_fractions(column: Any) -> bool:
    if not pa.types.is_floating(column.type):
        return False
    values = column.to_numpy()
    return bool((values != np.floor(values))[np.isfinite(values)].any())


def _labels(reader: pa.RecordBatchReader) -> Labels:
    return np.concatenate([batch["cluster"].to_numpy() for batch in reader])
