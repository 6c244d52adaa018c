cdef union Cell:
    long long integer
    double number


cdef class Cells:
    cdef Cell *first
    cdef Py_ssize_t width, capacity
    cdef readonly Py_ssize_t count
    cdef object _emit

    cdef Cell *add_row(self) except NULL
