"""Matrices as Arrow tables, which Ray shares between the processes of a node without a copy."""

import numpy as np
import pyarrow as pa

from smud_ray.arrays import Floats


def to_table(matrix: Floats) -> pa.Table:
    """A table of one tensor column, with a row for each member, over the matrix's own memory."""
    rows, width = matrix.shape
    # From buffers, because `pa.array` imports pandas, which a worker has no other use for.
    buffer = pa.py_buffer(np.ascontiguousarray(matrix, dtype=np.float64))
    values = pa.Array.from_buffers(pa.float64(), rows * width, [None, buffer])
    kind = pa.fixed_shape_tensor(pa.float64(), [width])
    storage = pa.Array.from_buffers(kind.storage_type, rows, [None], children=[values])
    return pa.Table.from_arrays([pa.ExtensionArray.from_storage(kind, storage)], ["outputs"])


def to_matrix(table: pa.Table) -> Floats:
    """A read-only view of what `to_table` made."""
    column = table.column("outputs")
    if not len(column):
        return np.empty((0, column.type.shape[0]))
    shape = (len(column), column.type.shape[0])
    values = column.chunk(0).storage.values
    matrix = np.frombuffer(values.buffers()[1], np.float64, shape[0] * shape[1], 8 * values.offset)
    matrix.flags.writeable = False
    return matrix.reshape(shape)
