# What the kernels of the mixture share. See lanes.h.

cdef extern from "lanes.h" nogil:
    enum:
        SC_WIDTH
        SC_MOST_LINKED

    ctypedef struct sc_normals:
        Py_ssize_t columns, width
        const float* means
        const float* sharpness
        const float* peaks
        const float* links
        float stray_cost, stray_share


cdef inline Py_ssize_t padded(Py_ssize_t size) noexcept nogil:
    return max(1, (size + SC_WIDTH - 1) // SC_WIDTH) * SC_WIDTH


cdef inline aligned_zeros(Py_ssize_t lines, Py_ssize_t stride):
    """Beginning on a 64-byte cache line, so that no vector lies across two."""
    import numpy as np

    flat = np.zeros(lines * stride + 16, np.float32)
    start = -flat.ctypes.data % 64 // 4
    return flat[start:start + lines * stride].reshape(lines, stride)


cdef inline int point_at(sc_normals* n, normals, Py_ssize_t stride) except -1:
    """`normals` has the two tables of normals.pyx and the strays' costs, and must outlive `n`."""
    cdef const float[:, :, ::1] tables = normals[0]
    cdef const float[:, ::1] links = normals[1]
    n.columns, n.width = tables.shape[1], links.shape[1]
    if tables.shape[0] != 3 or not tables.shape[2] == stride == padded(stride):
        raise ValueError("the normals do not match the clusters")
    if links.shape[0] and not (
        links.shape[0] == n.columns + 1 and padded(n.columns) == n.width <= SC_MOST_LINKED
    ):
        raise ValueError("the links do not match the columns")
    n.means = &tables[0, 0, 0]
    n.sharpness = n.means + n.columns * stride
    n.peaks = n.sharpness + n.columns * stride
    n.links = &links[0, 0] if links.shape[0] else NULL
    n.stray_cost, n.stray_share = normals[2]
    return 0
