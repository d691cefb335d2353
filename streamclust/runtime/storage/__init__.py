"""Object storage: addresses, clients, and the reading and writing of objects."""
