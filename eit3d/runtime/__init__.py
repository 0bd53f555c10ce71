"""What every part needs from the machine: MPI, threads, locks, atomic files, the cache and progress."""
