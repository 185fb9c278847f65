"""The XDP program as the kernel has it.

`datapath` loads a copy of the program, which `compiler` builds from xdp/ and `compiled` caches.
`bpf` wraps the system call. `counters`, `ring` and `samples` read what the program writes.
"""
