"""The live page: a worker that owns the instruments, and a server that lets browser tabs watch and command it."""
