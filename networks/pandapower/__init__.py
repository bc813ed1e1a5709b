"""pandapower networks: the reader, and the engine that solves them with `runpp_3ph`."""
