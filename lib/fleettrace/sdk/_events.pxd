cimport cython


cdef class Recorder:
    cdef bint is_open
    cdef object categories

    cdef int emit(self, int kind, object track, Span event) except? -1


@cython.final
@cython.freelist(16)
cdef class Span:
    cdef object name, category, track, extras, _on
    cdef dict arguments
    cdef list _begun

    cdef int _record(self, int kind) except -1


cdef void count_drop() noexcept
