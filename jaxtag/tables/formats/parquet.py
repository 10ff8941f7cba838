"""A Parquet file to a DataFrame."""

import io

import pandas as pd

from jaxtag.errors import InputError
from jaxtag.tables.sources import Source, refuse_size


def read_parquet(source: Source) -> pd.DataFrame:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError(f"{source.name} is Parquet: `pip install pyarrow` to read it.") from None
    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(source.content))
        refuse_size(source.name, file.metadata.num_rows, file.metadata.num_columns)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{source.name} is a damaged Parquet file: {error}") from None
    frame.attrs = {"source": source.name}
    return frame
