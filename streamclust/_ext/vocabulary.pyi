from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

class Dictionary:
    def __init__(
        self,
        column: int,
        offsets: NDArray[np.int64],
        text: NDArray[np.uint8],
        missing: NDArray[np.bool_],
    ) -> None: ...

class Vocabulary:
    def __len__(self) -> int: ...
    @property
    def nbytes(self) -> int: ...
    def item_columns(self, first: int = 0) -> NDArray[np.int32]: ...
    def item_texts(self) -> tuple[NDArray[np.int64], bytes]: ...
    def extend(self, columns: NDArray[np.int32], texts: Dictionary) -> NDArray[np.uint32]: ...
    def encode_table(
        self, dictionaries: Sequence[Dictionary], indices: Sequence[NDArray[np.int32]], rows: int
    ) -> tuple[NDArray[np.int32], NDArray[np.uint32]]: ...
    def encode_lists(
        self, starts: NDArray[np.int64], dictionary: Dictionary, indices: NDArray[np.int32]
    ) -> tuple[NDArray[np.int32], NDArray[np.uint32]]: ...
