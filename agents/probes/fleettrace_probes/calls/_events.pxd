cdef enum Kind:  # As in setup.py, which describes them.
    ARRIVAL, READ, SEND, STATE, RETRANSMIT, LOOKUP, LOOKUP6, FILE_LOCK, USES_FILE, WRITES_FILE,
    FULL_WINDOW


cdef struct Ends:
    unsigned char local[16]
    unsigned char remote[16]
    unsigned short local_port, remote_port


cdef struct Event:
    long long time
    unsigned long long socket, cookie  # For a system call, `cookie` is its file descriptor.
    int tid  # It is 0 in an interrupt, and for a thread that the session may not see.
    unsigned char kind, old_state, new_state
    Ends ends


cdef struct Queue:
    Event *events
    Py_ssize_t head, size, capacity


cdef struct Layout:  # Offsets in a record. Each is 0 if the record has no such field.
    int id, kind, extent, socket, cookie, length
    int local, remote, local_port, remote_port, old_state, new_state


cdef long long _first_time(Queue *queue) noexcept
cdef unsigned long long _number(unsigned char *record, int offset, int size) noexcept
cdef void _copy_sockaddr(unsigned char *address, unsigned char *sockaddr) noexcept
cdef int _make_room(Queue *queue) except -1


cdef class Events:
    cdef readonly long long malformed, dropped
    cdef Layout _layouts[20]
    cdef int _layout_count, _page_size, _commit_offset, _data_offset, _cpus, _current
    cdef long long _clock_offset, _queued, _next_other
    cdef int[::1] _local
    cdef bint _translating
    cdef object _census
    cdef Queue *_queues

    cdef int _add(self, Queue *queue, unsigned char *record, Py_ssize_t size, long long time) except -1
    cdef Event *next(self, long long until) noexcept
