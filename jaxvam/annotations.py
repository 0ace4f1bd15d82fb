"""Names for the types that many modules share. Importing this loads no other library."""

import os
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

PathLike: TypeAlias = str | os.PathLike
Label: TypeAlias = Hashable  # an ID or a year, as the user gave it
Json: TypeAlias = dict[str, Any]
Tree: TypeAlias = Any  # arrays in nested containers, as JAX takes them

if TYPE_CHECKING:
    import jax
    import numpy as np
    import pandas as pd
    import polars as pl

    AnyArray: TypeAlias = np.ndarray | jax.Array
    Numbers = TypeVar("Numbers", np.ndarray, jax.Array)  # for what both NumPy and JAX run
    Source: TypeAlias = pd.DataFrame | pl.DataFrame | pl.LazyFrame | PathLike
else:
    AnyArray = Numbers = Any  # jaxtyping then checks the shape of whatever array it meets
    Source = object
