"""linux.ftrace: kernel events, from the binary ring buffers of a private tracefs instance."""
