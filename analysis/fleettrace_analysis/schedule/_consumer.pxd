from fleettrace_analysis.schedule._structs cimport Interval, Settlement


cdef class Consumer:
    cdef int states
    cdef public Consumer following

    cdef int take(self, Interval *it) except? -1
    cdef int settle(self, Settlement *it) except? -1
